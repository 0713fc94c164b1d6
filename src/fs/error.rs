//! Why an operation on the filesystem fails.

use super::limits::{MAX_LINKS, MAX_NAME_BYTES};
use crate::store;

/// No message quotes a name, so any of them may be logged.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("no such file or directory")]
    NotFound,
    #[error("the name is taken")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("it is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("a name must not be empty, `.` or `..`, or hold a slash or a NUL")]
    InvalidName,
    #[error("a name may have at most {MAX_NAME_BYTES} bytes")]
    NameTooLong,
    #[error("the operation does not apply to this file, or an argument is malformed")]
    Invalid,
    #[error("the operation is not permitted on this kind of file")]
    NotPermitted,
    #[error("the operation is not supported")]
    Unsupported,
    #[error("the file would be too large")]
    FileTooLarge,
    #[error("a file may have at most {MAX_LINKS} links")]
    TooManyLinks,
    #[error("no such extended attribute")]
    NoXattr,
    #[error("the extended attribute is too large")]
    XattrTooLarge,
    #[error("there is no room for it")]
    NoSpace,
    /// It never leaves this layer, which makes the room and tries again.
    #[error("room must be made for it first")]
    RoomNeeded(store::Need),
    #[error("snapshots are read-only")]
    ReadOnly,
    #[error("a file in a snapshot cannot be linked; copy it instead")]
    CrossesSnapshot,
    #[error("the file is gone, or its snapshot was deleted")]
    Stale,
    #[error("a snapshot of that name exists; choose another name, or delete it first")]
    SnapshotExists,
    #[error("no snapshot has that name; `secfs snapshot list` shows the names")]
    NoSnapshot,
    #[error(
        "too many files differ for one rollback, so nothing was done. Roll back to a later \
         snapshot first, or copy from .snapshots with `cp -a`, which takes no space"
    )]
    RollbackTooLarge,
    #[error("the volume's tree contradicts itself; copy the files out with `secfs extract`")]
    Inconsistent,
    #[error("the volume holds no root directory; it was not written by secfs")]
    NoRoot,
    #[error("the program that asked for the change was killed")]
    Abandoned,
    #[error(transparent)]
    Store(#[from] store::Error),
}
