//! The requests that take more than one call on the filesystem.

use fuser::{
    Errno, FopenFlags, Generation, OpenFlags, ReplyCreate, ReplyData, ReplyEmpty, ReplyEntry,
    ReplyLseek, ReplyOpen, ReplyStatfs,
};

use super::calls::Call;
use super::mounted::Mounted;
use super::open_files::HandleKind;
use super::privileges::Caller;
use super::translate::{self, BLOCK_BYTES, Refuse, errno};
use crate::fs::limits::{MAX_NAME_BYTES, NUMBER_END};
use crate::fs::{ACCESS_ACL, Attributes, Error, InodeId, XattrMode};

/// About what an empty file takes in the journal and a checkpoint, for `df -i`.
const BYTES_PER_INODE: u64 = 256;

impl Mounted {
    pub(super) fn lookup(&self, parent: InodeId, name: &[u8], reply: ReplyEntry) {
        let found = match name {
            b"." => self.find_by_handle(parent),
            b".." => self.filesystem.parent(parent).and_then(|id| self.find_by_handle(id)),
            _ => self.filesystem.lookup(parent, name),
        };
        match found {
            // Unlike ENOENT, this answer is cached.
            Err(Error::NotFound) => {
                reply.entry(&self.lifetime(parent), &translate::placeholder(0), Generation(0));
            }
            found => self.reply_entry(parent, found, reply),
        }
    }

    /// The kernel asks for `.` and `..` only to follow a file handle to an inode that it does not
    /// have. So a file without a name is not open, and is about to be freed.
    fn find_by_handle(&self, id: InodeId) -> Result<Attributes, Error> {
        let file = self.filesystem.attributes(id)?;
        if file.links == 0 { Err(Error::Stale) } else { Ok(file) }
    }

    /// A writer is refused here already, since no later request can refuse a store to a mapping.
    pub(super) fn open(&self, id: InodeId, flags: OpenFlags, reply: ReplyOpen) {
        let writes = flags.0 & libc::O_ACCMODE != libc::O_RDONLY;
        let allowed = if writes { self.filesystem.check_writable(id) } else { Ok(()) };
        let file = match allowed.and_then(|()| self.filesystem.attributes(id)) {
            Ok(file) => file,
            Err(error) => return reply.error(errno(&error)),
        };
        let handle = self.open_files.open(id, flags);
        if handle == HandleKind::Mappable && self.may_hide_data(&file) {
            self.open_files.drop_attributes(id);
        }
        // After the writer has rewound, the id of a snapshot's file may be another's.
        let may_keep_pages = id.is_live() || !self.filesystem.follows();
        let flags = if may_keep_pages { handle.flags() } else { FopenFlags::FOPEN_NOFLUSH };
        reply.opened(handle.number(), flags);
    }

    pub(super) fn reply_created(
        &self,
        made: Result<Attributes, Error>,
        flags: OpenFlags,
        reply: ReplyCreate,
    ) {
        reply.answer(made, |reply, file| {
            self.remember(file.id);
            let lifetime = self.lifetime(file.id);
            let attributes = translate::attributes(&file);
            let handle = self.open_files.open(file.id, flags);
            let generation = self.generation(&file);
            reply.created(&lifetime, &attributes, generation, handle.number(), handle.flags());
        });
    }

    pub(super) fn read(&self, id: InodeId, offset: u64, len: usize, call: Call<ReplyData>) {
        let mut buffer = self.filesystem.read_buffer(len);
        let filled = self.filesystem.read(id, offset, &mut buffer);
        let Some(reply) = call.finish() else { return };
        reply.answer(filled, |reply, filled| reply.data(&buffer[..filled]));
    }

    pub(super) fn allocate(
        &self,
        id: InodeId,
        offset: u64,
        len: u64,
        mode: i32,
    ) -> Result<(), Error> {
        let extend = mode & libc::FALLOC_FL_KEEP_SIZE == 0;
        match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => self.filesystem.allocate(id, offset, len, extend),
            libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => {
                self.filesystem.punch_hole(id, offset, len, extend)
            }
            _ => Err(Error::Unsupported),
        }
    }

    pub(super) fn seek(&self, id: InodeId, offset: i64, whence: i32, reply: ReplyLseek) {
        let found = match (u64::try_from(offset), whence) {
            (Err(_), _) => Ok(None),
            (Ok(offset), libc::SEEK_DATA) => self.filesystem.seek_data(id, offset),
            (Ok(offset), libc::SEEK_HOLE) => self.filesystem.seek_hole(id, offset),
            _ => Err(Error::Invalid),
        };
        reply.answer(found, |reply, found| match found {
            Some(offset) => reply.offset(offset as i64),
            None => reply.error(Errno::ENXIO),
        });
    }

    pub(super) fn reply_done(&self, outcome: Result<(), Error>, reply: ReplyEmpty) {
        reply.answer(outcome, |reply, ()| reply.ok());
    }

    pub(super) fn statfs(&self, reply: ReplyStatfs) {
        let space = self.filesystem.space();
        let free = space.available / u64::from(BLOCK_BYTES);
        let blocks = space.used.div_ceil(BLOCK_BYTES.into()) + free;
        let free_inodes = (space.available / BYTES_PER_INODE).min(NUMBER_END);
        let inodes = self.filesystem.inode_count() + free_inodes;
        let name_bytes = MAX_NAME_BYTES as u32;
        reply.statfs(blocks, free, free, inodes, free_inodes, BLOCK_BYTES, name_bytes, BLOCK_BYTES);
    }

    pub(super) fn set_xattr(
        &self,
        id: InodeId,
        (name, value): (&[u8], &[u8]),
        flags: i32,
        caller: Caller,
    ) -> Result<(), Error> {
        let mode = match flags {
            0 => XattrMode::Either,
            libc::XATTR_CREATE => XattrMode::Create,
            libc::XATTR_REPLACE => XattrMode::Replace,
            _ => return Err(Error::Invalid),
        };
        if name == ACCESS_ACL {
            caller.before_setting_acl(&self.filesystem, id)?;
        }
        self.filesystem.set_xattr(id, name, value, mode)
    }

    /// Each name ends in a NUL. As on ext4, only root is shown the `trusted` ones.
    pub(super) fn xattr_list(&self, id: InodeId, caller: Caller) -> Result<Vec<u8>, Error> {
        let names = self.filesystem.list_xattrs(id)?.into_iter();
        let shown = names.filter(|name| caller.is_root() || !name.starts_with(b"trusted."));
        Ok(shown.flat_map(|name| name.into_iter().chain([0])).collect())
    }
}
