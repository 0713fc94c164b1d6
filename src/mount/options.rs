//! Mount options, as flags and as the list after `-o`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use super::kernel_options::{Allowed, KernelOptions};
use crate::base::text;
use crate::volume::options::{parse_deadline, parse_entropy, parse_memory, parse_rate};
use crate::volume::{self, Error, Period, Result, Retention, paths};

/// Options that are meant for mount(8) or systemd, or that ask for what secfs does anyway.
/// Linux itself ignores `mand`.
const WITHOUT_EFFECT: &str = "defaults auto noauto user nouser users nousers owner noowner group \
    nogroup nofail _netdev comment helper uhelper default_permissions nonempty relatime norelatime \
    strictatime nostrictatime diratime nodiratime lazytime nolazytime iversion noiversion mand \
    nomand silent loud acl user_xattr subtype seclabel";
/// No one can choose these, but on a remount mount(8) repeats them from the table of mounts.
const SHOWN_BY_THE_KERNEL: [&str; 2] = ["user_id", "group_id"];

#[derive(Clone, Debug, Default)]
pub struct MountOptions {
    pub volume: volume::VolumeOptions,
    pub log_file: Option<PathBuf>,
    pub passphrase_file: Option<PathBuf>,
    pub kernel: KernelOptions,
    /// Store every commit as a file of its own.
    pub no_journal: bool,
    pub snapshots: Option<Retention>,
    /// The program that hears of changes of state.
    pub on_change: Option<PathBuf>,
    pub on_change_limit: Option<Duration>,
    /// Change the flags of a mount that exists.
    pub remount: bool,
}

impl MountOptions {
    /// Applies a list with commas between its options. `sloppy` skips unknown ones.
    pub fn apply(&mut self, list: &OsStr, sloppy: bool) -> Result<()> {
        let list = split(list.as_bytes())?;
        self.remount |= list.contains(&&b"remount"[..]);
        for option in list {
            let mut parts = option.splitn(2, |&byte| byte == b'=');
            let name = String::from_utf8_lossy(parts.next().unwrap_or_default().trim_ascii());
            if name == "passphrase" {
                return Err(Error::usage(
                    "others can see a passphrase after -o. Give passphrase_file=FILE",
                ));
            }
            let problem = match self.set(&name, parts.next().map(<[u8]>::trim_ascii)) {
                Ok(known) if known || sloppy => continue,
                Ok(_) => "there is no such option. `secfs mount --help` lists them".into(),
                Err(problem) => problem,
            };
            return Err(Error::usage(format!("-o {}: {problem}", text::escape(option))));
        }
        Ok(())
    }

    /// Tells whether the option is known.
    fn set(&mut self, name: &str, value: Option<&[u8]>) -> Result<bool, String> {
        let bytes = value.map(|value| text::unquote_bytes(value, b"\""));
        let bytes = bytes.filter(|value| !value.is_empty()).ok_or("it needs `=` and a value");
        let text = bytes.map(String::from_utf8_lossy);
        let path = bytes.map(|bytes| paths::from_bytes(bytes).to_owned());
        match (name, value) {
            ("deadline", _) => self.volume.store.deadline = parse_deadline(&text?)?,
            ("memory", _) => self.volume.store.memory = parse_memory(&text?)?,
            ("upload_limit", _) => self.volume.store.upload_limit = Some(parse_rate(&text?)?),
            ("entropy", _) => self.volume.entropy = parse_entropy(path?)?,
            ("log_file", _) => self.log_file = Some(path?),
            ("passphrase_file", _) => self.passphrase_file = Some(path?),
            ("snapshots", _) => self.snapshots = Some(Retention::parse_schedule(&text?)?),
            // The commas of a schedule also part the options.
            _ if Period::named(name).is_some() => {
                let schedule = self.snapshots.as_mut().ok_or("put `snapshots=` before it")?;
                schedule.add(&format!("{name}={}", text?))?;
            }
            ("on_change", _) => self.on_change = Some(path?),
            ("on_change_limit", _) => self.on_change_limit = Some(parse_deadline(&text?)?),
            ("fsname", _) => self.kernel.source = Some(text?.into_owned()),
            ("context" | "fscontext" | "defcontext" | "rootcontext", _) => {
                let label = text?;
                let quote = if label.contains(',') { "\"" } else { "" };
                self.kernel.labels.push(format!("{name}={quote}{label}{quote}"));
            }
            ("ro" | "rw", None) => self.volume.store.read_only = name == "ro",
            ("follow", None) => self.volume.store.follow = true,
            ("no_journal", None) => self.no_journal = true,
            ("allow_other", None) => self.kernel.allowed = Allowed::All,
            ("allow_root", None) => self.kernel.allowed = Allowed::Root,
            ("auto_unmount", None) => self.kernel.auto_unmount = true,
            ("remount", None) => {}
            _ if self.remount && SHOWN_BY_THE_KERNEL.contains(&name) => {}
            (_, None) if self.kernel.switch(name) => {}
            _ => {
                return Ok(name.to_ascii_lowercase().starts_with("x-")
                    || WITHOUT_EFFECT.split(' ').any(|known| known == name));
            }
        }
        Ok(true)
    }

    /// Refuses options that do not go together.
    pub fn check(&self) -> Result<()> {
        let store = &self.volume.store;
        let conflict = if store.rewind.is_some() && !store.read_only {
            "--rewind needs --read-only. To write on from an earlier state, run `secfs rewind` \
             first"
        } else if store.follow && !store.read_only {
            "--follow needs --read-only, since a volume has one writer"
        } else if store.follow && store.rewind.is_some() {
            "--rewind stays at one state, so leave out --follow"
        } else if self.snapshots.is_some() && store.read_only && !self.remount {
            "--snapshots must write, so leave out either it or --read-only"
        } else if self.kernel.auto_unmount && self.kernel.allowed == Allowed::Owner {
            "-o auto_unmount: fusermount3 must be let in to see that the mount is dead. Add \
             allow_root or allow_other"
        } else {
            return Ok(());
        };
        Err(Error::usage(conflict))
    }
}

/// The options in a list. A value in double quotes may hold commas.
fn split(list: &[u8]) -> Result<Vec<&[u8]>> {
    let mut options = Vec::new();
    let mut start = 0;
    let mut is_quoted = false;
    for (index, byte) in list.iter().enumerate() {
        match byte {
            b'"' if is_quoted => is_quoted = false,
            b'"' if list[..index].trim_ascii_end().ends_with(b"=") => is_quoted = true,
            b',' if !is_quoted => {
                options.push(&list[start..index]);
                start = index + 1;
            }
            _ => {}
        }
    }
    if is_quoted {
        let option = text::escape(&list[start..]);
        return Err(Error::usage(format!("-o {option}: its quote is not closed. Add a `\"`")));
    }
    options.push(&list[start..]);
    Ok(options.into_iter().map(<[u8]>::trim_ascii).filter(|option| !option.is_empty()).collect())
}

#[cfg(test)]
mod tests {
    use rustix::mount::MountFlags;

    use super::*;
    use crate::volume::EntropySource;

    fn parse(list: &str, sloppy: bool) -> Result<MountOptions> {
        let mut options = MountOptions::default();
        options.apply(OsStr::new(list), sloppy).map(|()| options)
    }

    #[test]
    fn the_last_of_two_opposite_options_holds() {
        let options = parse("ro,dev,noexec,nodev,rw,,suid", false).unwrap();
        assert_eq!(options.kernel.flags(), MountFlags::NOEXEC | MountFlags::NODEV);
        assert!(!options.volume.store.read_only);
    }

    #[test]
    fn values_are_parsed_and_options_of_others_are_skipped() {
        let list = "_netdev,x-systemd.requires=a.mount,user=u,deadline=2.5,memory=1G,entropy=os";
        let options = parse(list, false).unwrap();
        assert_eq!(options.volume.store.deadline, Duration::from_millis(2500));
        assert_eq!(
            (options.volume.store.memory, options.volume.entropy),
            (1 << 30, EntropySource::Os)
        );
    }

    #[test]
    fn a_quoted_value_may_hold_commas() {
        let list = r#"context="u:r:t:s0:c1,c2",x-note="a,b",log_file="a,b",fsname=5",ro"#;
        let options = parse(list, false).unwrap();
        assert_eq!(options.kernel.labels, [r#"context="u:r:t:s0:c1,c2""#]);
        assert_eq!(options.log_file, Some("a,b".into()));
        assert_eq!(options.kernel.source(), "5\"");
        assert!(options.volume.store.read_only);
    }

    #[test]
    fn sloppy_skips_unknown_options_but_not_bad_values() {
        for unknown in ["allow_others", "ro=0", "nodev=1", "user_id=7"] {
            assert!(parse(unknown, false).is_err() && parse(unknown, true).is_ok(), "{unknown}");
        }
        let bad = "memory memory=1M memory=99999999999G deadline=0 deadline=nan entropy=OS \
            fsname=\"a,ro fsname=\"\"";
        for option in bad.split(' ') {
            assert!(parse(option, true).is_err(), "{option}");
        }
    }
}
