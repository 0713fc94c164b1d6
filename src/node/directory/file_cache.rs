//! The files of a directory that are kept open for reading.

use std::fs::File;
use std::io::IoSliceMut;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use rustix::io::ReadWriteFlags;
use rustix::process::{Resource, getrlimit};

use crate::node::backend::Attempt;

/// For each open file, a cloud mount keeps a connection and a copy, in memory or on disk.
const MAX_OPEN_FUSE_FILES: usize = 16;

/// Closing can block, so no file is dropped under the lock.
pub struct FileCache {
    files: Mutex<LruCache<String, Arc<CachedFile>>>,
    limit: usize,
}

pub struct CachedFile {
    pub file: File,
    /// tmpfs refuses `RWF_NOWAIT`, although it has nothing to wait for.
    in_memory: bool,
}

impl Default for FileCache {
    fn default() -> Self {
        // Even 64 nodes then leave half of the process's descriptors free.
        let share = getrlimit(Resource::Nofile).current.map_or(u64::MAX, |limit| limit / 128);
        Self { files: Mutex::new(LruCache::unbounded()), limit: share.clamp(4, 256) as usize }
    }
}

impl FileCache {
    pub fn get(&self, path: &str) -> Option<Arc<CachedFile>> {
        self.files.lock().get(path).cloned()
    }

    /// At the limit, this closes the file that was used longest ago.
    pub fn keep(&self, path: &str, file: File) -> Arc<CachedFile> {
        let kind = rustix::fs::fstatfs(&file).map(|it| it.f_type);
        let in_memory = kind == Ok(libc::TMPFS_MAGIC);
        let limit = match kind {
            Ok(libc::FUSE_SUPER_MAGIC) => self.limit.min(MAX_OPEN_FUSE_FILES),
            _ => self.limit,
        };
        let open = Arc::new(CachedFile { file, in_memory });
        let mut files = self.files.lock();
        let replaced = files.put(path.into(), open.clone());
        let closed = if files.len() > limit { files.pop_lru() } else { None };
        drop(files);
        drop(replaced);
        drop(closed);
        open
    }

    pub fn close(&self, path: &str) {
        let closed = self.files.lock().pop(path);
        drop(closed);
    }

    pub fn close_all(&self) {
        let closed = std::mem::replace(&mut *self.files.lock(), LruCache::unbounded());
        drop(closed);
    }
}

impl CachedFile {
    /// Fills all of `buffer` from the system's cache. What is not there, the system begins to read.
    pub fn try_read(&self, offset: u64, buffer: &mut [u8]) -> Attempt<()> {
        let flags = if self.in_memory { ReadWriteFlags::empty() } else { ReadWriteFlags::NOWAIT };
        let wanted = buffer.len();
        match rustix::io::preadv2(&self.file, &mut [IoSliceMut::new(buffer)], offset, flags) {
            Ok(count) if count == wanted => Attempt::Done(()),
            Ok(1..) | Err(rustix::io::Errno::AGAIN) if !self.in_memory => Attempt::UnderWay,
            _ => Attempt::NeedsJob,
        }
    }
}
