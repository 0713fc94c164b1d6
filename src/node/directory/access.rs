//! The mode and the owner of what we make in a node.
//!
//! Whoever can read enough nodes can read the volume, so all is private to the node's owner,
//! unless the node's directory says that sharing is meant.

use std::io;
use std::os::fd::AsFd;

use rustix::fs::{Gid, Mode, Uid};
use rustix::io::Errno;

const DEFAULT_ACL: &str = "system.posix_acl_default";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    /// The permission bits that may be given. The umask or the default ACL narrows them.
    allowed: u32,
    /// Whom root hands its new files to.
    owner: Option<(Uid, Gid)>,
}

impl Access {
    /// `directory` is the node's own, opened for reading.
    pub fn of(directory: impl AsFd) -> io::Result<Self> {
        let stat = rustix::fs::fstat(&directory)?;
        let acl_bytes = rustix::fs::fgetxattr_query(&directory, DEFAULT_ACL);
        let allowed = if acl_bytes.is_ok_and(|bytes| bytes > 0) {
            0o777
        } else if Mode::from_raw_mode(stat.st_mode).contains(Mode::SGID) {
            0o770
        } else {
            0o700
        };
        let hands_over = rustix::process::geteuid().is_root() && stat.st_uid != 0;
        let owner = hands_over.then(|| (Uid::from_raw(stat.st_uid), Gid::from_raw(stat.st_gid)));
        Ok(Self { allowed, owner })
    }

    pub fn is_sharing_meant(&self) -> bool {
        self.allowed != 0o700
    }

    pub(super) fn file_mode(&self) -> Mode {
        Mode::from(self.allowed & 0o666)
    }

    pub(super) fn folder_mode(&self) -> Mode {
        Mode::from(self.allowed)
    }

    /// Gives a file or folder that root has just made to the node's owner, who could not read it
    /// otherwise. A file system that has no owners, or does not trust root, may refuse.
    pub(super) fn hand_over(&self, made: impl AsFd) -> io::Result<()> {
        let Some((user, group)) = self.owner else { return Ok(()) };
        if rustix::fs::fstat(&made)?.st_uid == user.as_raw() {
            return Ok(());
        }
        match rustix::fs::fchown(made, Some(user), Some(group)) {
            Ok(()) => Ok(()),
            Err(Errno::PERM | Errno::ACCESS | Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => {
                Ok(())
            }
            Err(error) => Err(error.into()),
        }
    }
}
