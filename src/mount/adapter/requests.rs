//! One method for each request: it unpacks the arguments and picks the thread.
//!
//! `flush`, `access` and the lock requests are left to the kernel. It still writes a file's dirty
//! pages on `close`, and reports their errors there.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, FopenFlags, INodeNo, KernelConfig,
    LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx,
    ReplyWrite, ReplyXattr, Request, StatxAttr, StatxMask, TimeOrNow, WriteFlags,
};

use super::Adapter;
use super::dispatch::Lane;
use super::handlers::{WRITING, reply_attributes};
use super::privileges::Caller;
use super::translate::{self, errno, reply_empty, reply_xattr};
use crate::fs::{Content, Error, Filesystem, InodeId, NewFile, Rename, Time, Update};

/// The reply to a range copy counts in 32 bits.
const MAX_COPY_BYTES: u64 = 1 << 31;

fn id(inode: INodeNo) -> InodeId {
    InodeId(inode.0)
}

fn owned(name: &OsStr) -> Vec<u8> {
    name.as_bytes().to_vec()
}

fn new_file(content: Content<'_>, mode: u32, umask: u32, owner: Owner) -> NewFile<'_> {
    let (permissions, umask) = (translate::permissions(mode), translate::permissions(umask));
    NewFile { content, permissions, umask, uid: owner.uid, gid: owner.gid }
}

fn reply_written(result: Result<u64, Error>, reply: ReplyWrite) {
    match result {
        Ok(bytes) => reply.written(bytes as u32),
        Err(error) => reply.error(errno(&error)),
    }
}

impl Adapter {
    /// Runs a change whose reply says only how it went.
    fn edit(
        &self,
        reply: ReplyEmpty,
        edit: impl FnOnce(&Filesystem) -> Result<(), Error> + Send + 'static,
    ) {
        self.dispatcher.run(Lane::Edit, |mounted| reply_empty(edit(&mounted.filesystem), reply));
    }

    fn make(&self, parent: INodeNo, name: &OsStr, new: NewFile<'static>, reply: ReplyEntry) {
        let name = owned(name);
        self.dispatcher.run(Lane::Edit, move |mounted| {
            let made = mounted.filesystem.make(id(parent), Some(&name), &new);
            mounted.reply_entry(id(parent), made, reply);
        });
    }

    fn make_open(
        &self,
        parent: INodeNo,
        name: Option<Vec<u8>>,
        new: NewFile<'static>,
        flags: i32,
        reply: ReplyCreate,
    ) {
        self.dispatcher.run(Lane::Edit, move |mounted| {
            let made = mounted.filesystem.make(id(parent), name.as_deref(), &new);
            mounted.reply_created(made, OpenFlags(flags), reply);
        });
    }
}

impl fuser::Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.negotiate(config)
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.dispatcher.at_once(|mounted| mounted.lookup(id(parent), name.as_bytes(), reply));
    }

    fn forget(&self, _: &Request, inode: INodeNo, references: u64) {
        let mut is_dead = false;
        self.dispatcher.silently(|mounted| is_dead = mounted.forget(id(inode), references));
        if is_dead {
            self.dispatcher.run_silently(Lane::Edit, move |mounted| {
                if let Err(error) = mounted.filesystem.release(id(inode)) {
                    log::debug!("a deleted file keeps its space until the unmount: {error}");
                }
            });
        }
        self.dispatcher.relay().keep_watching();
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.dispatcher
            .at_once(|mounted| reply_attributes(mounted.filesystem.attributes(id(inode)), reply));
    }

    fn statx(
        &self,
        _: &Request,
        inode: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        self.dispatcher.at_once(|mounted| match mounted.filesystem.attributes(id(inode)) {
            Ok(found) => {
                let btime = Some(found.created.into());
                let extended = StatxAttr { btime, ..translate::attributes(&found).into() };
                reply.statx(&translate::lifetime(found.id), &extended);
            }
            Err(error) => reply.error(errno(&error)),
        });
    }

    fn setattr(
        &self,
        request: &Request,
        inode: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        changed: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        strip: bool,
        reply: ReplyAttr,
    ) {
        let caller = Caller::of(request);
        self.dispatcher.run(Lane::Edit, move |mounted| {
            let now = changed.unwrap_or_else(|| mounted.filesystem.store().env().wall_time());
            let time = |time| match time {
                TimeOrNow::SpecificTime(time) => Time::from(time),
                TimeOrNow::Now => Time::from(now),
            };
            let update = Update {
                permissions: mode.map(translate::permissions),
                uid,
                gid,
                size,
                accessed: accessed.map(time),
                modified: modified.map(time),
                changed: changed.map(Time::from),
            };
            reply_attributes(mounted.update(id(inode), update, caller, strip), reply);
        });
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        self.dispatcher.at_once(|mounted| match mounted.filesystem.read_link(id(inode)) {
            Ok(target) => reply.data(&target),
            Err(error) => reply.error(errno(&error)),
        });
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        match translate::content(mode, device) {
            Some(content) => self.make(parent, name, new_file(content, mode, umask, owner), reply),
            None => reply.error(Errno::EINVAL),
        }
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(parent, name, new_file(Content::Directory, mode, umask, owner), reply);
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let (name, target) = (owned(name), owned(target.as_os_str()));
        self.dispatcher.run(Lane::Edit, move |mounted| {
            let new = new_file(Content::Symlink(&target), 0o777, 0, owner);
            let made = mounted.filesystem.make(id(parent), Some(&name), &new);
            mounted.reply_entry(id(parent), made, reply);
        });
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let new = new_file(Content::File, mode, umask, owner);
        self.make_open(parent, Some(owned(name)), new, flags, reply);
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.make_open(parent, None, new_file(Content::File, mode, umask, owner), flags, reply);
    }

    fn link(&self, _: &Request, inode: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = owned(name);
        self.dispatcher.run(Lane::Edit, move |mounted| {
            let linked = mounted.filesystem.link(id(inode), id(parent), &name);
            mounted.reply_entry(id(parent), linked, reply);
        });
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = owned(name);
        self.edit(reply, move |filesystem| filesystem.unlink(id(parent), &name));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = owned(name);
        self.edit(reply, move |filesystem| filesystem.remove_dir(id(parent), &name));
    }

    fn rename(
        &self,
        _: &Request,
        old_parent: INodeNo,
        old_name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let mode = match flags.bits() {
            0 => Rename::Replace,
            libc::RENAME_NOREPLACE => Rename::NoReplace,
            libc::RENAME_EXCHANGE => Rename::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let (old_name, new_name) = (owned(old_name), owned(new_name));
        self.edit(reply, move |filesystem| {
            filesystem.rename((id(old_parent), &old_name), (id(new_parent), &new_name), mode)
        });
    }

    fn open(&self, _: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        self.dispatcher.at_once(|mounted| mounted.open(id(inode), flags, reply));
    }

    fn release(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.dispatcher.at_once(|mounted| {
            if handle == WRITING {
                mounted.writers.closed(id(inode));
            }
            reply.ok();
        });
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.dispatcher
            .run(Lane::Read, move |mounted| mounted.read(id(inode), offset, len as usize, reply));
    }

    fn write(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let strips =
            flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID).then(|| Caller::of(request));
        self.dispatcher.run_write(data, move |mounted, data| {
            let filesystem = &mounted.filesystem;
            let written = strips
                .map_or(Ok(()), |caller| caller.before_write(filesystem, id(inode)))
                .and_then(|()| filesystem.write(id(inode), offset, data));
            reply_written(written.map(|()| data.len() as u64), reply);
        });
    }

    fn fallocate(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        self.dispatcher.run(Lane::Edit, move |mounted| {
            reply_empty(mounted.allocate(id(inode), offset, len, mode), reply);
        });
    }

    fn copy_file_range(
        &self,
        _: &Request,
        source: INodeNo,
        _: FileHandle,
        source_offset: u64,
        target: INodeNo,
        _: FileHandle,
        target_offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let (from, to) = ((id(source), source_offset), (id(target), target_offset));
        self.dispatcher.run(Lane::Edit, move |mounted| {
            reply_written(mounted.filesystem.copy_range(from, to, len.min(MAX_COPY_BYTES)), reply);
        });
    }

    fn lseek(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        if offset < 0 || !self.dispatcher.mounted().writers.has(id(inode)) {
            return self
                .dispatcher
                .at_once(|mounted| mounted.seek(id(inode), offset, whence, reply));
        }
        // The kernel asks without writing its dirty pages first, and `cp` would take them for holes.
        self.dispatcher.hand_over(Lane::Kernel, move |mounted| {
            mounted.writers.drain_file(id(inode), offset);
            mounted.seek(id(inode), offset, whence, reply);
        });
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.dispatcher.run(Lane::Sync, |mounted| mounted.sync(reply));
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.dispatcher.run(Lane::Sync, |mounted| mounted.sync(reply));
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        if self.skips_opendir {
            // The kernel then opens directories by itself, and caches their listings.
            reply.error(Errno::ENOSYS);
        } else {
            reply.opened(FileHandle(0), FopenFlags::empty());
        }
    }

    fn readdir(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        reply: ReplyDirectory,
    ) {
        self.dispatcher.at_once(|mounted| mounted.list(id(inode), offset, reply));
    }

    fn readdirplus(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        self.dispatcher.at_once(|mounted| mounted.list_plus(id(inode), offset, reply));
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.dispatcher.at_once(|mounted| mounted.statfs(reply));
    }

    fn setxattr(
        &self,
        request: &Request,
        inode: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let (name, value, caller) = (owned(name), value.to_vec(), Caller::of(request));
        self.dispatcher.run(Lane::Edit, move |mounted| {
            reply_empty(mounted.set_xattr(id(inode), (&name, &value), flags, caller), reply);
        });
    }

    fn getxattr(&self, _: &Request, inode: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        self.dispatcher.at_once(|mounted| {
            reply_xattr(mounted.filesystem.get_xattr(id(inode), name.as_bytes()), room, reply);
        });
    }

    fn listxattr(&self, request: &Request, inode: INodeNo, room: u32, reply: ReplyXattr) {
        self.dispatcher.at_once(|mounted| {
            reply_xattr(mounted.xattr_list(id(inode), Caller::of(request)), room, reply);
        });
    }

    fn removexattr(&self, _: &Request, inode: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = owned(name);
        self.edit(reply, move |filesystem| filesystem.remove_xattr(id(inode), &name));
    }
}
