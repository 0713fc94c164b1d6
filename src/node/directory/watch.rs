//! Whether a file is still there, without waking a disk that sleeps.
//!
//! The system's cache of names usually answers. Where it cannot, a disk is asked only if it has
//! been busy since the last look. It is awake then, and had it not been, nothing could have
//! changed on it.

use std::path::Path;

use parking_lot::Mutex;
use rustix::fs::{CWD, Mode, OFlags, ResolveFlags};
use rustix::io::Errno;

use super::backing::Backing;
use crate::node::system::disks::Disk;
use crate::node::system::mounts::Mount;

#[derive(Default)]
pub struct LossWatch {
    /// Of each disk, at the last look.
    activity: Mutex<Vec<Option<String>>>,
}

impl LossWatch {
    /// False only if there is a sign of loss. A server is asked only if `may_ask`.
    pub fn seems_there(&self, backing: &Backing, file: &Path, may_ask: bool) -> bool {
        if backing.mount.as_ref().is_some_and(is_unmounted) {
            return false;
        }
        if backing.is_remote() {
            return !may_ask || exists(file);
        }
        let disks = backing.disks.iter().filter(|disk| matches!(disk, Disk::Block(_)));
        let activity: Vec<Option<String>> = disks.map(Disk::activity).collect();
        // The file system on a disk that was pulled stays mounted, and its cache still answers.
        if activity.contains(&None) {
            return false;
        }
        let last = std::mem::replace(&mut *self.activity.lock(), activity.clone());
        let may_sleep = !activity.is_empty() && activity == last;
        // FUSE keeps no names for long, and its program may have died with no stir on the disk.
        let is_fuse = backing.mount.as_ref().is_some_and(Mount::is_fuse);
        match open_from_cache(file) {
            Ok(()) => true,
            Err(Errno::AGAIN) if may_sleep && !is_fuse => true,
            Err(_) => exists(file),
        }
    }
}

fn is_unmounted(mount: &Mount) -> bool {
    // Both numbers go to the next mount that is made.
    let is_same = |other: &Mount| {
        (other.id, &other.device, &other.point) == (mount.id, &mount.device, &mount.point)
    };
    Mount::all().is_ok_and(|mounts| !mounts.iter().any(is_same))
}

/// Fails with EAGAIN if the answer would take I/O, and always fails before Linux 5.12.
fn open_from_cache(file: &Path) -> Result<(), Errno> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let opened = rustix::fs::openat2(CWD, file, flags, Mode::empty(), ResolveFlags::CACHED)?;
    rustix::fs::fstat(opened).map(drop)
}

fn exists(file: &Path) -> bool {
    file.symlink_metadata().is_ok()
}
