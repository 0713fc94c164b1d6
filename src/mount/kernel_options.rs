//! The mount options that are the kernel's business.

use std::path::Path;

use rustix::mount::MountFlags;
use serde::{Deserialize, Serialize};

const SELINUX_SWITCH: &str = "/sys/fs/selinux/enforce";

/// Each flag, the word that sets it, and the word that clears it.
const SWITCHES: [(MountFlags, &str, &str); 6] = [
    (MountFlags::RDONLY, "ro", "rw"),
    (MountFlags::NODEV, "nodev", "dev"),
    (MountFlags::NOSUID, "nosuid", "suid"),
    (MountFlags::NOEXEC, "noexec", "exec"),
    (MountFlags::NOATIME, "noatime", "atime"),
    (MountFlags::SYNCHRONOUS, "sync", "async"),
];

/// Like `SWITCHES`, but fusermount3 is told of these only when they are set, since it has no word
/// to clear them, and older releases lack `nosymfollow` altogether.
const EXTRAS: [(MountFlags, &str, &str); 2] = [
    (MountFlags::DIRSYNC, "dirsync", "nodirsync"),
    (MountFlags::NOSYMFOLLOW, "nosymfollow", "symfollow"),
];

/// Who may use the mount, besides the user who made it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Allowed {
    Owner,
    Root,
    All,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KernelOptions {
    flags: u32,
    pub(super) allowed: Allowed,
    pub(super) auto_unmount: bool,
    /// Such as `context=LABEL`.
    pub(super) labels: Vec<String>,
    /// What the table of mounts shows as the source.
    pub source: Option<String>,
}

impl Default for KernelOptions {
    fn default() -> Self {
        let flags = (MountFlags::NODEV | MountFlags::NOSUID).bits();
        Self {
            flags,
            allowed: Allowed::Owner,
            auto_unmount: false,
            labels: Vec::new(),
            source: None,
        }
    }
}

impl KernelOptions {
    /// Sets or clears the flag that `word` names. Tells whether there is one.
    pub(super) fn switch(&mut self, word: &str) -> bool {
        let mut switches = SWITCHES.iter().chain(&EXTRAS);
        match switches.find(|(_, set, clear)| word == *set || word == *clear) {
            Some((flag, set, _)) if word == *set => self.flags |= flag.bits(),
            Some((flag, ..)) => self.flags &= !flag.bits(),
            None => return false,
        }
        true
    }

    /// Whether root can enter a mount that this process makes.
    pub fn admits_root(&self) -> bool {
        self.allowed != Allowed::Owner || rustix::process::getuid().is_root()
    }

    pub(super) fn flags(&self) -> MountFlags {
        MountFlags::from_bits_retain(self.flags)
    }

    pub(super) fn source(&self) -> &str {
        self.source.as_deref().unwrap_or("secfs")
    }

    /// What is not a flag of mount(2). The adapter relies on the kernel to check permissions, and
    /// keeps out all other users but root by itself.
    pub(super) fn for_the_driver(&self) -> String {
        let mut words = vec!["default_permissions"];
        words.extend((self.allowed != Allowed::Owner).then_some("allow_other"));
        // Without SELinux the kernel would refuse them, so mount(8) leaves them out too.
        if Path::new(SELINUX_SWITCH).exists() {
            words.extend(self.labels.iter().map(String::as_str));
        }
        words.join(",")
    }

    pub(super) fn for_fusermount(&self) -> String {
        let has = |flag| self.flags().contains(flag);
        let mut words =
            SWITCHES.map(|(flag, set, clear)| if has(flag) { set } else { clear }).to_vec();
        words.extend(EXTRAS.iter().filter(|(flag, ..)| has(*flag)).map(|(_, set, _)| *set));
        words.extend(self.auto_unmount.then_some("auto_unmount"));
        let source = self.source().replace('\\', r"\\").replace(',', r"\,");
        format!("{},{},subtype=secfs,fsname={source}", words.join(","), self.for_the_driver())
    }
}
