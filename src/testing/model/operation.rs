//! What a user can do. Operations name files by path, so any sublist of them can run too.

use std::time::{Duration, UNIX_EPOCH};

use crate::fs::{Error, FileKind, Rename, Time, XattrMode};

/// Names joined by slashes. The root is the empty path.
pub type Path = String;

/// The directory and the last name of a path.
pub fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

pub fn join(directory: &str, name: &str) -> Path {
    if directory.is_empty() { name.into() } else { format!("{directory}/{name}") }
}

pub fn time(seconds: u32) -> Time {
    (UNIX_EPOCH + Duration::new(seconds.into(), 7)).into()
}

pub const UMASK: u16 = 0o022;
/// The target of every symbolic link.
pub const LINK_TARGET: &[u8] = b"../some/where";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    Path(Path),
    /// A file that `Open` has put under this number, and that may have lost its names since.
    Handle(u8),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Operation {
    Make {
        path: Path,
        kind: FileKind,
        permissions: u16,
        owner: u32,
    },
    Link {
        file: Target,
        path: Path,
    },
    Unlink(Path),
    RemoveDir(Path),
    Rename {
        from: Path,
        to: Path,
        mode: Rename,
    },
    Open {
        path: Path,
        handle: u8,
    },
    Close(u8),
    /// `seed` decides the bytes, and tells them from those of every other write.
    Write {
        file: Target,
        offset: u64,
        len: u32,
        seed: u32,
    },
    Read {
        file: Target,
        offset: u64,
        len: u32,
    },
    Truncate {
        file: Target,
        size: u64,
    },
    Punch {
        file: Target,
        offset: u64,
        len: u64,
        extend: bool,
    },
    Copy {
        from: (Target, u64),
        to: (Target, u64),
        len: u64,
    },
    SetAttributes {
        file: Target,
        permissions: u16,
        owner: u32,
        accessed: u32,
    },
    SetXattr {
        file: Target,
        name: String,
        len: usize,
        mode: XattrMode,
    },
    RemoveXattr {
        file: Target,
        name: String,
    },
    CreateSnapshot(String),
    DeleteSnapshot(String),
    RollBack(String),
}

/// The bytes that were read, if any; or why the operation was refused.
pub type Answer = Result<Vec<u8>, Error>;

/// The value that `SetXattr` stores.
pub fn xattr_value(len: usize) -> Vec<u8> {
    (0..len).map(|index| (index + len) as u8).collect()
}
