//! The file system under a directory, as it was when we last looked.

use std::collections::BTreeSet;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use super::tally::{Report, Tally};
use crate::node::backend::Capacity;
use crate::node::profile::Profile;
use crate::node::system::disks::Disk;
use crate::node::system::mounts::Mount;

pub struct Backing {
    /// What `stat` gives for the directory. Another number means another file system.
    pub device: u64,
    /// The table of mounts lacks it if we run in a `chroot`.
    pub mount: Option<Mount>,
    pub disks: BTreeSet<Disk>,
    /// Only a remote file system has one.
    pub tally: Option<Arc<Tally>>,
}

impl Backing {
    pub fn under(root: &OwnedFd, device: u64) -> Self {
        let mount = Mount::of(root);
        Self {
            device,
            disks: mount.as_ref().map(Mount::disks).unwrap_or_default(),
            tally: mount.as_ref().filter(|mount| mount.is_remote()).map(Tally::of),
            mount,
        }
    }

    pub fn is_remote(&self) -> bool {
        self.tally.is_some()
    }

    pub fn profile(&self) -> Profile {
        let overwrites_in_place = self.mount.as_ref().is_some_and(Mount::overwrites_in_place);
        if self.is_remote() {
            Profile::GATEWAY
        } else {
            Profile { overwrites_in_place, ..Profile::DISK }
        }
    }

    pub fn capacity(&self, root: &OwnedFd) -> io::Result<Capacity> {
        let Report { total_bytes, free_bytes } = match &self.tally {
            Some(tally) => tally.report(root)?,
            None => Report::of(root)?,
        };
        let device = self.mount.as_ref().map_or(self.device, Mount::space);
        Ok(Capacity { device, total_bytes, free_bytes })
    }
}
