//! The mount options that are the kernel's business.

use rustix::mount::MountFlags;
use serde::{Deserialize, Serialize};

/// Each flag, the word that sets it, and the word that clears it.
const SWITCHES: [(MountFlags, &str, &str); 6] = [
    (MountFlags::RDONLY, "ro", "rw"),
    (MountFlags::NODEV, "nodev", "dev"),
    (MountFlags::NOSUID, "nosuid", "suid"),
    (MountFlags::NOEXEC, "noexec", "exec"),
    (MountFlags::NOATIME, "noatime", "atime"),
    (MountFlags::SYNCHRONOUS, "sync", "async"),
];

/// Who may use the mount, besides the user who made it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Guests {
    None,
    Root,
    All,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Terms {
    flags: u32,
    pub(super) guests: Guests,
    pub(super) auto_unmount: bool,
    /// Such as `context=LABEL`.
    pub(super) labels: Vec<String>,
    /// What the table of mounts shows as the source.
    pub source: Option<String>,
}

impl Default for Terms {
    fn default() -> Self {
        let flags = (MountFlags::NODEV | MountFlags::NOSUID).bits();
        Self { flags, guests: Guests::None, auto_unmount: false, labels: Vec::new(), source: None }
    }
}

impl Terms {
    /// Sets or clears the flag that `word` names. Tells whether there is one.
    pub(super) fn switch(&mut self, word: &str) -> bool {
        match SWITCHES.iter().find(|(_, set, clear)| word == *set || word == *clear) {
            Some((flag, set, _)) if word == *set => self.flags |= flag.bits(),
            Some((flag, ..)) => self.flags &= !flag.bits(),
            None if word == "dirsync" => self.flags |= MountFlags::DIRSYNC.bits(),
            None => return false,
        }
        true
    }

    pub(super) fn flags(&self) -> MountFlags {
        MountFlags::from_bits_retain(self.flags)
    }

    pub(super) fn source(&self) -> &str {
        self.source.as_deref().unwrap_or("secfs")
    }

    /// What is not a flag of mount(2). The adapter relies on the kernel to check permissions, and
    /// keeps out all guests but root by itself.
    pub(super) fn for_the_driver(&self) -> String {
        let mut words = vec!["default_permissions"];
        words.extend((self.guests != Guests::None).then_some("allow_other"));
        words.extend(self.labels.iter().map(String::as_str));
        words.join(",")
    }

    pub(super) fn for_fusermount(&self) -> String {
        let has = |flag| self.flags().contains(flag);
        let mut words =
            SWITCHES.map(|(flag, set, clear)| if has(flag) { set } else { clear }).to_vec();
        words.extend(has(MountFlags::DIRSYNC).then_some("dirsync"));
        words.extend(self.auto_unmount.then_some("auto_unmount"));
        let source = self.source().replace('\\', r"\\").replace(',', r"\,");
        format!("{},{},subtype=secfs,fsname={source}", words.join(","), self.for_the_driver())
    }
}
