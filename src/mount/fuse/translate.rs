//! Converts values between the filesystem and fuser.

use std::time::UNIX_EPOCH;

use fuser::{Errno, FileAttr, FileType, INodeNo, ReplyXattr};

use crate::fs::{Attributes, Error, ErrorClass, FileKind, NewContent};

pub const BLOCK_BYTES: u32 = 4096;

/// The one mapping from errors to errno.
pub fn errno(error: &Error) -> Errno {
    match error {
        Error::NotFound | Error::NoSnapshot => Errno::ENOENT,
        Error::Exists | Error::SnapshotExists => Errno::EEXIST,
        Error::NotDirectory => Errno::ENOTDIR,
        Error::IsDirectory => Errno::EISDIR,
        Error::NotEmpty => Errno::ENOTEMPTY,
        Error::InvalidName | Error::Invalid => Errno::EINVAL,
        Error::NameTooLong => Errno::ENAMETOOLONG,
        Error::NotPermitted => Errno::EPERM,
        Error::Unsupported => Errno::EOPNOTSUPP,
        Error::FileTooLarge | Error::RollbackTooLarge => Errno::EFBIG,
        Error::TooManyLinks => Errno::EMLINK,
        Error::NoXattr => Errno::ENODATA,
        Error::XattrTooLarge => Errno::E2BIG,
        Error::NoSpace | Error::RoomNeeded(_) => Errno::ENOSPC,
        Error::ReadOnly => Errno::EROFS,
        Error::CrossesSnapshot => Errno::EXDEV,
        Error::Stale => Errno::ESTALE,
        Error::Abandoned => Errno::EINTR,
        Error::Inconsistent | Error::NoRoot => Errno::EIO,
        Error::Store(error) => match error.class() {
            ErrorClass::NoSpace => Errno::ENOSPC,
            ErrorClass::ReadOnly => Errno::EROFS,
            ErrorClass::Unreadable | ErrorClass::Other => {
                log::warn!("a request failed: {error}");
                Errno::EIO
            }
        },
    }
}

pub fn file_type(kind: FileKind) -> FileType {
    match kind {
        FileKind::File => FileType::RegularFile,
        FileKind::Directory => FileType::Directory,
        FileKind::Symlink => FileType::Symlink,
        FileKind::Fifo => FileType::NamedPipe,
        FileKind::Socket => FileType::Socket,
        FileKind::CharacterDevice => FileType::CharDevice,
        FileKind::BlockDevice => FileType::BlockDevice,
    }
}

/// What `mknod` is asked to make.
pub fn content(mode: u32, device: u32) -> Option<NewContent<'static>> {
    match mode & libc::S_IFMT {
        libc::S_IFREG => Some(NewContent::File),
        libc::S_IFIFO => Some(NewContent::Fifo),
        libc::S_IFSOCK => Some(NewContent::Socket),
        libc::S_IFCHR => Some(NewContent::CharacterDevice(device)),
        libc::S_IFBLK => Some(NewContent::BlockDevice(device)),
        _ => None,
    }
}

pub fn permissions(mode: u32) -> u16 {
    (mode & 0o7777) as u16
}

pub fn attributes(attributes: &Attributes) -> FileAttr {
    FileAttr {
        ino: INodeNo(attributes.id.0),
        size: attributes.size,
        blocks: attributes.stored.div_ceil(512),
        atime: attributes.accessed.into(),
        mtime: attributes.modified.into(),
        ctime: attributes.changed.into(),
        crtime: attributes.created.into(),
        kind: file_type(attributes.kind),
        perm: attributes.permissions,
        nlink: attributes.links,
        uid: attributes.uid,
        gid: attributes.gid,
        rdev: attributes.device,
        blksize: BLOCK_BYTES,
        flags: 0,
    }
}

/// Attributes of which the kernel reads only the number and the type. Number 0 means "no such name".
pub fn placeholder(number: u64) -> FileAttr {
    FileAttr {
        ino: INodeNo(number),
        size: 0,
        blocks: 0,
        atime: UNIX_EPOCH,
        mtime: UNIX_EPOCH,
        ctime: UNIX_EPOCH,
        crtime: UNIX_EPOCH,
        kind: FileType::Directory,
        perm: 0,
        nlink: 0,
        uid: 0,
        gid: 0,
        rdev: 0,
        blksize: BLOCK_BYTES,
        flags: 0,
    }
}

/// Any reply can carry an error.
pub trait Refuse: Send + Sized + 'static {
    fn refuse(self, errno: Errno);

    /// Has `send` answer with the value, or else answers with the error.
    fn answer<T>(self, result: Result<T, Error>, send: impl FnOnce(Self, T)) {
        match result {
            Ok(value) => send(self, value),
            Err(error) => self.refuse(errno(&error)),
        }
    }
}

macro_rules! refuse_by_error {
    ($($reply:ident),*) => {$(
        impl Refuse for fuser::$reply {
            fn refuse(self, errno: Errno) {
                self.error(errno);
            }
        }
    )*};
}

refuse_by_error!(ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty);
refuse_by_error!(ReplyEntry, ReplyLseek, ReplyStatx, ReplyWrite, ReplyXattr);

/// A caller with no `room` asks for the size.
pub fn reply_xattr(result: Result<Vec<u8>, Error>, room: u32, reply: ReplyXattr) {
    reply.answer(result, |reply, bytes| match room as usize {
        0 => reply.size(bytes.len() as u32),
        room if bytes.len() > room => reply.error(Errno::ERANGE),
        _ => reply.data(&bytes),
    });
}
