//! System calls on the files and folders of a node.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};

use rustix::fs::{Advice, AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::access::Access;
use crate::node::backend::{Entry, ListingBound};

#[cfg(test)]
thread_local! {
    /// The inodes of the folders that this thread has synced.
    pub static SYNCED: std::cell::RefCell<Vec<u64>> = const { std::cell::RefCell::new(Vec::new()) };
}

/// It is only advice, which a file system may refuse.
pub fn uncache(file: &File) {
    let _ = rustix::fs::fadvise(file, 0, None, Advice::DontNeed);
}

/// None for anything but a plain file.
pub fn size_of_file(folder: &OwnedFd, name: &str) -> Option<u64> {
    let stat = rustix::fs::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW).ok()?;
    FileType::from_raw_mode(stat.st_mode).is_file().then_some(stat.st_size as u64)
}

/// Sorted by name, without sizes, and within a bound on memory. It calls `progress` for each.
pub fn names_in(
    folder: OwnedFd,
    mut bound: ListingBound,
    progress: &dyn Fn(),
) -> io::Result<Vec<Entry>> {
    let mut entries = Vec::new();
    for entry in rustix::fs::Dir::new(folder)? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        if name == "." || name == ".." {
            continue;
        }
        bound.add(name.capacity())?;
        entries.push(Entry { name, size: 0 });
        progress();
    }
    entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
    Ok(entries)
}

/// Opens a folder part by part, so that a symbolic link on a node leads nowhere.
pub fn open_folder(root: OwnedFd, folder: &str) -> io::Result<OwnedFd> {
    parts(folder).try_fold(root, |parent, part| Ok(open_part(&parent, part)?))
}

pub fn make_part(parent: &OwnedFd, name: &str, access: Access) -> io::Result<OwnedFd> {
    match rustix::fs::mkdirat(parent, name, access.folder_mode()) {
        Ok(()) => {
            let made = open_part(parent, name)?;
            if let Err(error) = access.hand_over(&made) {
                // If it stayed, root would later fill a folder that the owner cannot enter.
                let _ = rustix::fs::unlinkat(parent, name, AtFlags::REMOVEDIR);
                return Err(error);
            }
            Ok(made)
        }
        Err(Errno::EXIST) => Ok(open_part(parent, name)?),
        Err(error) => Err(error.into()),
    }
}

pub fn open_part(parent: &OwnedFd, name: &str) -> Result<OwnedFd, Errno> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC | OFlags::NOFOLLOW;
    rustix::fs::openat(parent, name, flags, Mode::empty())
}

pub fn sync_folder(folder: impl AsFd) -> io::Result<()> {
    #[cfg(test)]
    SYNCED.with_borrow_mut(|synced| synced.extend(rustix::fs::fstat(&folder).map(|it| it.st_ino)));
    match rustix::fs::fsync(folder) {
        Ok(()) | Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

pub fn parts(folder: &str) -> impl Iterator<Item = &str> {
    folder.split('/').filter(|part| !part.is_empty())
}

pub fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}
