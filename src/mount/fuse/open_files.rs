//! How files are open, and so what the kernel may hold of them.
//!
//! Every `write` reaches us before it returns. Only a shared mapping leaves data in the kernel that
//! we have not seen, and that takes a descriptor which is open for both reading and writing.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, OnceLock};

use fuser::{FileHandle, FopenFlags, INodeNo, Notifier, OpenFlags};
use parking_lot::Mutex;

use crate::fs::InodeId;

/// All that a file handle tells.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum HandleKind {
    /// It goes through the page cache, and leaves no dirty pages there.
    Cached,
    /// It goes through the page cache, and may be mapped for writing.
    Mappable,
    /// It only writes, and passes the page cache, which saves a copy.
    Direct,
}

impl HandleKind {
    pub fn of(handle: FileHandle) -> Self {
        [Self::Cached, Self::Mappable, Self::Direct][handle.0 as usize]
    }

    pub fn number(self) -> FileHandle {
        FileHandle(self as u64)
    }

    /// Without `FOPEN_KEEP_CACHE` the kernel drops the pages that earlier handles have left. With
    /// `FOPEN_NOFLUSH`, `close` does not wait behind another program's write or sync.
    pub fn flags(self) -> FopenFlags {
        match self {
            Self::Cached => FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_NOFLUSH,
            Self::Mappable => FopenFlags::FOPEN_KEEP_CACHE,
            Self::Direct => FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_NOFLUSH,
        }
    }
}

/// A direct write whose bytes the kernel's pages may still lack.
pub struct DirectWrite {
    pub offset: u64,
    pub data: Vec<u8>,
}

#[derive(Default)]
struct OpenFile {
    handles: usize,
    mappable_handles: usize,
    /// A handle that is not direct is or was among them. Its pages outlast it.
    has_pages: bool,
    lost_capability: bool,
    /// The kernel sends one at a time.
    direct_write: Arc<Mutex<Option<DirectWrite>>>,
}

#[derive(Default)]
pub struct OpenFiles {
    files: Mutex<HashMap<InodeId, OpenFile>>,
    kernel: OnceLock<Notifier>,
}

impl OpenFiles {
    pub fn connect(&self, kernel: Notifier) {
        self.kernel.get_or_init(|| kernel);
    }

    pub(super) fn open(&self, id: InodeId, flags: OpenFlags) -> HandleKind {
        let mut files = self.files.lock();
        let file = files.entry(id).or_default();
        let handle = match flags.0 & libc::O_ACCMODE {
            libc::O_WRONLY if !file.has_pages => HandleKind::Direct,
            libc::O_RDWR => HandleKind::Mappable,
            _ => HandleKind::Cached,
        };
        file.handles += 1;
        file.mappable_handles += usize::from(handle == HandleKind::Mappable);
        file.has_pages |= handle != HandleKind::Direct;
        handle
    }

    pub(super) fn close(&self, id: InodeId, handle: HandleKind) {
        let mut files = self.files.lock();
        let Some(file) = files.get_mut(&id) else { return };
        file.handles -= 1;
        file.mappable_handles -= usize::from(handle == HandleKind::Mappable);
        if file.handles == 0 {
            files.remove(&id);
        }
    }

    pub fn ids(&self) -> BTreeSet<InodeId> {
        self.files.lock().keys().copied().collect()
    }

    pub(super) fn may_be_mapped(&self, id: InodeId) -> bool {
        self.files.lock().get(&id).is_some_and(|file| file.mappable_handles > 0)
    }

    pub(super) fn has_pages(&self, id: InodeId) -> bool {
        self.files.lock().get(&id).is_some_and(|file| file.has_pages)
    }

    pub(super) fn direct_write(&self, id: InodeId) -> Arc<Mutex<Option<DirectWrite>>> {
        self.files.lock().get(&id).map(|file| Arc::clone(&file.direct_write)).unwrap_or_default()
    }

    /// Notes whether an open file has just lost its capability, and returns what was noted before.
    pub(super) fn replace_lost_capability(&self, id: InodeId, lost: bool) -> bool {
        let mut files = self.files.lock();
        files.get_mut(&id).is_some_and(|file| std::mem::replace(&mut file.lost_capability, lost))
    }

    /// Returns when all that was stored through mappings has reached the filesystem, which `syncfs`
    /// does not wait for on FUSE. The session must be running on other threads.
    pub fn drain(&self) {
        for id in self.ids() {
            if self.may_be_mapped(id) {
                self.drop_pages(id, 0, 0);
            }
        }
    }

    /// Has the kernel drop a file's pages, after writing the dirty ones. A `len` of 0 means to the
    /// end. It waits for reads and write-backs, so call it from neither of their queues.
    pub fn drop_pages(&self, id: InodeId, offset: i64, len: i64) {
        let Some(kernel) = self.kernel.get() else { return };
        if let Err(error) = kernel.inval_inode(INodeNo(id.0), offset, len) {
            log::debug!("the kernel has nothing to drop: {error}");
        }
    }

    /// Has the kernel look a name up again. It waits for every request in that directory.
    pub(super) fn drop_name(&self, directory: InodeId, name: &[u8]) {
        let Some(kernel) = self.kernel.get() else { return };
        if let Err(error) = kernel.inval_entry(INodeNo(directory.0), OsStr::from_bytes(name)) {
            log::debug!("the kernel has no name to drop: {error}");
        }
    }

    /// Has the kernel ask for a file's attributes again. Never waits.
    pub(super) fn drop_attributes(&self, id: InodeId) {
        self.drop_pages(id, -1, 0);
    }
}
