//! One method for each request: it unpacks the arguments and picks the thread.
//!
//! `flush`, `access` and the lock requests are left to the kernel. It still writes a mapping's
//! dirty pages on `close`, and reports their errors there.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, FopenFlags, INodeNo, KernelConfig,
    LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx,
    ReplyWrite, ReplyXattr, Request, RequestId, StatxMask, TimeOrNow, WriteFlags,
};

use super::adapter::Adapter;
use super::dispatch::QueueKind;
use super::mounted::Mounted;
use super::open_files::HandleKind;
use super::privileges::Caller;
use super::schedule::OWN_REQUEST;
use super::translate::{self, Refuse, reply_xattr};
use super::write::{Route, Write};
use crate::fs::{InodeId, NewContent, NewFile, Rename, Time, Update};

/// The reply to a range copy counts in 32 bits.
const MAX_COPY_BYTES: u64 = 1 << 31;

fn id(inode: INodeNo) -> InodeId {
    InodeId(inode.0)
}

fn owned(name: &OsStr) -> Vec<u8> {
    name.as_bytes().to_vec()
}

fn new_file(content: NewContent<'_>, mode: u32, umask: u32, owner: Owner) -> NewFile<'_> {
    let (permissions, umask) = (translate::permissions(mode), translate::permissions(umask));
    NewFile { content, permissions, umask, uid: owner.uid, gid: owner.gid }
}

impl fuser::Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.negotiate(config)
    }

    fn interrupt(&self, _: &Request, interrupted: RequestId) -> Result<(), Errno> {
        self.calls.interrupt(interrupted)
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.dispatcher.at_once(|mounted| mounted.lookup(id(parent), name.as_bytes(), reply));
    }

    fn forget(&self, _: &Request, inode: INodeNo, references: u64) {
        let mut is_dead = false;
        self.dispatcher.silently(|mounted| is_dead = mounted.forget(id(inode), references));
        if is_dead {
            self.dispatcher.run_silently(QueueKind::Edit, move |mounted| {
                if let Err(error) = mounted.filesystem.release(id(inode)) {
                    log::debug!("a deleted file keeps its space for now: {error}");
                }
            });
        }
        self.dispatcher.relay.keep_watching();
    }

    fn getattr(&self, request: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.stat(request, id(inode), reply, Mounted::reply_attributes);
    }

    fn statx(
        &self,
        request: &Request,
        inode: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        self.stat(request, id(inode), reply, Mounted::reply_statx);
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
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        strip: bool,
        reply: ReplyAttr,
    ) {
        let mounted = &self.dispatcher.mounted;
        let now = mounted.filesystem.now();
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
        };
        // Dirty pages that came in later would replace the time that is being set. While it
        // truncates, the kernel writes none.
        let drains =
            modified.is_some() && size.is_none() && mounted.open_files.may_be_mapped(id(inode));
        let caller = Caller::of(request);
        let change = move |mounted: &Mounted| {
            if drains {
                mounted.open_files.drop_pages(id(inode), 0, 0);
            }
            mounted.update(id(inode), update, caller, strip)
        };
        let queue = if drains { QueueKind::Kernel } else { QueueKind::Edit };
        self.change(queue, request, reply, change, Mounted::reply_attributes);
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        self.dispatcher.at_once(|mounted| {
            reply.answer(mounted.filesystem.read_link(id(inode)), |reply, target| {
                reply.data(&target)
            });
        });
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let Some(content) = translate::content(mode, device) else {
            return reply.error(Errno::EINVAL);
        };
        let name = owned(name);
        let new = new_file(content, mode, umask, owner);
        self.name(request, id(parent), reply, move |mounted| {
            mounted.filesystem.make(id(parent), Some(&name), &new)
        });
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let name = owned(name);
        let new = new_file(NewContent::Directory, mode, umask, owner);
        self.name(request, id(parent), reply, move |mounted| {
            mounted.filesystem.make(id(parent), Some(&name), &new)
        });
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let name = owned(name);
        let target = owned(target.as_os_str());
        self.name(request, id(parent), reply, move |mounted| {
            let new = new_file(NewContent::Symlink(&target), 0o777, 0, owner);
            mounted.filesystem.make(id(parent), Some(&name), &new)
        });
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let new = new_file(NewContent::File, mode, umask, owner);
        self.make_open(request, (id(parent), Some(owned(name))), new, flags, reply);
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let new = new_file(NewContent::File, mode, umask, owner);
        self.make_open(request, (id(parent), None), new, flags, reply);
    }

    fn link(
        &self,
        request: &Request,
        inode: INodeNo,
        parent: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        let name = owned(name);
        self.name(request, id(parent), reply, move |mounted| {
            mounted.filesystem.link(id(inode), id(parent), &name)
        });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = owned(name);
        self.edit(request, reply, move |mounted| mounted.filesystem.unlink(id(parent), &name));
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = owned(name);
        self.edit(request, reply, move |mounted| mounted.filesystem.remove_dir(id(parent), &name));
    }

    fn rename(
        &self,
        request: &Request,
        old_parent: INodeNo,
        old_name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        whiteout: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let mode = match flags.bits() & !libc::RENAME_WHITEOUT {
            0 => Rename::Replace,
            libc::RENAME_NOREPLACE => Rename::NoReplace,
            libc::RENAME_EXCHANGE => Rename::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let old_name = owned(old_name);
        let new_name = owned(new_name);
        self.edit(request, reply, move |mounted| {
            let old = (id(old_parent), &old_name[..]);
            let new = (id(new_parent), &new_name[..]);
            match whiteout {
                Some(Owner { uid, gid }) => {
                    mounted.filesystem.rename_with_whiteout(old, new, mode, (uid, gid))
                }
                None => mounted.filesystem.rename(old, new, mode),
            }
        });
    }

    fn open(&self, request: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        if self.is_own(request) {
            return reply.error(OWN_REQUEST);
        }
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
            mounted.open_files.close(id(inode), HandleKind::of(handle));
            reply.ok();
        });
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn read(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let call = self.calls.begin(request, reply);
        self.dispatcher.run(QueueKind::Read, move |mounted| {
            mounted.read(id(inode), offset, len as usize, call)
        });
    }

    fn write(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        open_flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let route = if flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            Route::Mapping
        } else if HandleKind::of(handle) == HandleKind::Direct {
            Route::Direct { syncs: open_flags.0 & libc::O_DSYNC != 0 }
        } else {
            Route::Cache
        };
        let unprivileged =
            flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID).then(|| Caller::of(request));
        let write = Write { id: id(inode), offset, route, unprivileged };
        let call = self.calls.begin(request, reply);
        self.dispatcher
            .run_write(route.queue(), data, move |mounted, data| mounted.write(write, data, call));
    }

    fn fallocate(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        self.edit(request, reply, move |mounted| mounted.allocate(id(inode), offset, len, mode));
    }

    fn copy_file_range(
        &self,
        request: &Request,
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
        let from = (id(source), source_offset);
        let to = (id(target), target_offset);
        let len = len.min(MAX_COPY_BYTES);
        let copy = move |mounted: &Mounted| mounted.filesystem.copy_range(from, to, len);
        self.wait_for(QueueKind::Edit, request, reply, copy, Mounted::reply_written);
    }

    fn lseek(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        if offset < 0 || !self.dispatcher.mounted.open_files.may_be_mapped(id(inode)) {
            return self
                .dispatcher
                .at_once(|mounted| mounted.seek(id(inode), offset, whence, reply));
        }
        // The kernel asks without writing its dirty pages first, and `cp` would take them for holes.
        let drain = move |mounted: &Mounted| mounted.open_files.drop_pages(id(inode), offset, 0);
        self.wait_for(QueueKind::Kernel, request, reply, drain, move |mounted, (), reply| {
            mounted.seek(id(inode), offset, whence, reply);
        });
    }

    fn fsync(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(request, reply);
    }

    fn fsyncdir(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(request, reply);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        if self.skips_opendir {
            // The kernel then opens directories by itself, and caches their listings.
            reply.error(Errno::ENOSYS);
        } else if self.dispatcher.mounted.filesystem.follows() {
            reply.opened(FileHandle(0), FopenFlags::empty());
        } else {
            reply.opened(FileHandle(0), FopenFlags::FOPEN_CACHE_DIR | FopenFlags::FOPEN_KEEP_CACHE);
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

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        if self.is_own(request) {
            return reply.error(OWN_REQUEST);
        }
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
        let name = owned(name);
        let value = value.to_vec();
        let caller = Caller::of(request);
        self.edit(request, reply, move |mounted| {
            mounted.set_xattr(id(inode), (&name, &value), flags, caller)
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

    fn removexattr(&self, request: &Request, inode: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = owned(name);
        self.edit(request, reply, move |mounted| mounted.remove_xattr(id(inode), &name));
    }
}
