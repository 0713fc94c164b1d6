//! The trait that all storage I/O passes.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::directory::Directory;

/// What local disks, network file systems and cloud mounts all support. Paths are relative to the
/// node's directory, with `/` between their parts; the directory itself is the empty path.
///
/// `guards` are names in the directory itself. An operation that changes something first checks
/// that they all exist, in the very directory that it then changes, and fails with `NotFound`
/// otherwise. That keeps writes out of the empty mount point that a dropped disk leaves behind.
pub trait Backend: Send + Sync {
    /// Creates a file that must not exist, and the folders on the way to it.
    fn create(&self, guards: &[String], path: &str) -> io::Result<Box<dyn NewFile>>;

    /// Reads until `buffer` is full or the file ends, and returns the count.
    fn read(&self, path: &str, offset: u64, buffer: &mut [u8]) -> io::Result<usize>;

    /// The same, for a backend that can tell how a long read is getting on without making more
    /// requests for it. It calls `progress` as bytes arrive.
    fn read_with_progress(
        &self,
        path: &str,
        offset: u64,
        buffer: &mut [u8],
        _progress: &dyn Fn(),
    ) -> io::Result<usize> {
        self.read(path, offset, buffer)
    }

    /// Fills `buffer` only if that cannot block, which saves the trip to a worker.
    fn read_without_waiting(&self, _path: &str, _offset: u64, _buffer: &mut [u8]) -> bool {
        false
    }

    /// The entries of a folder. Sizes are looked up only if `sizes` is set.
    fn list(&self, folder: &str, sizes: bool) -> io::Result<Vec<Entry>>;

    /// The same with sizes, for a backend on which each size can take a request to a server, so
    /// that a large folder takes minutes. It calls `progress` for each entry.
    fn list_with_progress(&self, folder: &str, _progress: &dyn Fn()) -> io::Result<Vec<Entry>> {
        self.list(folder, true)
    }

    /// Removes a file, or a folder if it is empty. One that is already gone is no error.
    /// `is_removal_synced` says which removals outlast a crash.
    fn remove(&self, guards: &[String], path: &str) -> io::Result<()>;

    fn capacity(&self) -> io::Result<Capacity>;

    /// Fails only if this user may not read the file.
    fn check_permission(&self, _path: &str) -> io::Result<()> {
        Ok(())
    }

    /// False if there is a sign that `name` has gone from the directory itself, or the directory
    /// with it. It wakes no disk, and makes a request to a server only if `may_ask`.
    fn seems_there(&self, _name: &str, _may_ask: bool) -> bool {
        true
    }

    /// Drops whatever is kept open or remembered, so that later operations see the directory as it is now.
    fn forget(&self) {}

    /// Has the system drop what it caches of a file, so that later reads come from the medium.
    /// If the file cannot be opened, those reads will say so.
    fn uncache(&self, _path: &str) {}

    /// Makes the directory itself if it is missing, and returns the folders that this made.
    fn make_root(&self) -> io::Result<Vec<PathBuf>> {
        Ok(Vec::new())
    }

    /// Takes back [`Backend::make_root`].
    fn unmake_root(&self, _made: &[PathBuf]) {}

    /// Where the directory is or would be, with symbolic links resolved.
    fn resolve(&self) -> Option<PathBuf> {
        None
    }
}

/// The removal of a header or of a layout's folder is synced, so that the shares of a layout that
/// is gone do not come back after a crash. An old fence that comes back does no harm, and there may
/// be a great many of them to remove.
pub fn is_removal_synced(path: &str) -> bool {
    !path.contains('/') && !path.starts_with("claim-")
}

/// A file that is being written, once and in order.
pub trait NewFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()>;
    fn sync(&mut self) -> io::Result<()>;
    /// Closes the file, which is when cloud mounts upload it, and syncs its folder.
    fn close(self: Box<Self>) -> io::Result<()>;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// Bytes that are not UTF-8 are replaced. No such name is ours.
    pub name: String,
    pub size: u64,
}

/// The file system under a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Capacity {
    /// The same for nodes that draw on the same free space: those on one file system, or in one
    /// pool. Nodes on two partitions of one disk differ here.
    pub device: u64,
    pub total_bytes: u64,
    /// On a remote file system, corrected for what we have done since it was reported.
    pub free_bytes: u64,
    /// Each operation may be a request to a server.
    pub remote: bool,
}

/// A directory that may hold a node.
#[derive(Clone)]
pub struct Site {
    /// For messages. A node is known by its header, never by this.
    pub path: PathBuf,
    pub backend: Arc<dyn Backend>,
}

impl Site {
    /// A real directory, which is not touched yet. `path` should be absolute.
    pub fn directory(path: PathBuf) -> Self {
        Self { backend: Arc::new(Directory::new(path.clone())), path }
    }
}
