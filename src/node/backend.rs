//! What each kind of node implements.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::io;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::names::is_guard;
use super::profile::Profile;
use super::transfer::Transfer;
use crate::base::text;

/// What a listing can make us allocate. It holds three million fences, or six million folders.
const MAX_LISTING_BYTES: usize = 384 << 20;
/// What an entry takes besides its name: its place in the list, and the allocator's own bytes.
const ENTRY_BYTES: usize = size_of::<Entry>() + 24;
/// The size that a store or a cloud mount is taken to have if it tells none.
pub const UNKNOWN_BYTES: u64 = 1 << 50;
/// A remote with less free space than this is as good as full.
const SCARCE_BYTES: u64 = 256 << 10;

/// What local disks, cloud mounts, servers and object stores all support. Paths are relative to the
/// node's directory, with `/` between their parts; the directory itself is the empty path.
///
/// `guards` are names in the directory itself. An operation that changes something first checks
/// that they all exist, in the very directory that it then changes, and fails with `NotFound`
/// otherwise. That keeps writes out of the empty mount point that a dropped disk leaves behind.
/// An object store may go by a listing of a few seconds ago.
pub trait Backend: Shortcuts + Setup + Send + Sync {
    /// Stores a new file durably, with the folders on the way to it. After an error the file may
    /// exist, and must not be believed. Not every backend can tell that the name is in use.
    fn put(&self, guards: &[String], path: &str, transfer: &Transfer) -> io::Result<()>;

    /// Reads until `out` is full or the file ends, and returns the count. It calls `progress` as
    /// bytes arrive.
    fn read(&self, path: &str, at: u64, out: &mut [u8], progress: &dyn Fn()) -> io::Result<usize>;

    /// The entries of a folder. Sizes are looked up only if `sizes` is set, since each can take a
    /// request to a server. It calls `progress` as entries arrive.
    fn list(&self, folder: &str, sizes: bool, progress: &dyn Fn()) -> io::Result<Vec<Entry>>;

    /// Removes a file, or a folder if it is empty. One that is already gone is no error.
    /// `names::is_removal_synced` says which removals outlast a crash.
    fn delete(&self, guards: &[String], path: &str) -> io::Result<()>;

    /// The fences and headers in the directory itself, as a listing that begins now would show
    /// them. Every commit asks, so it should not cost more because other files lie there.
    fn fences(&self) -> io::Result<Vec<String>> {
        self.list("", false, &|| {}).map(only_guards)
    }

    fn capacity(&self) -> io::Result<Capacity>;

    /// What is known of it before anything is measured. It asks nothing of the node.
    fn profile(&self) -> Profile;
}

/// What a backend may do to save time or requests, and the means to get past that.
pub trait Shortcuts {
    /// Fills `buffer` only if that cannot block, which saves the trip to a worker.
    fn try_read(&self, _path: &str, _at: u64, _buffer: &mut [u8]) -> Attempt<()> {
        Attempt::NeedsJob
    }

    /// Writes whole blocks into a file that has them already, durably. A crash or an error may
    /// spoil these blocks, but no others. It is called only if the profile allows it.
    fn overwrite(&self, _guards: &[String], _path: &str, _at: u64, _: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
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

    /// The requests that it has made, if they are not simply its operations.
    fn requests(&self) -> Option<Requests> {
        None
    }
}

/// What is asked of a place before it becomes a node.
pub trait Setup {
    /// Makes the directory itself if it is missing, and returns the folders that this made.
    fn make_root(&self) -> io::Result<Vec<PathBuf>> {
        Ok(Vec::new())
    }

    /// Takes back [`Setup::make_root`].
    fn unmake_root(&self, _made: &[PathBuf]) {}

    /// For a directory that has yet to be made: the capacity of the nearest folder above it.
    fn capacity_above(&self) -> Option<Capacity> {
        None
    }

    /// Where the directory is or would be, with symbolic links resolved.
    fn resolve(&self) -> Option<PathBuf> {
        None
    }

    /// What the user should know of its server. It may make a request.
    fn review(&self) -> Option<Review> {
        None
    }
}

/// What came of a read that was not to wait.
pub enum Attempt<T> {
    Done(T),
    /// The system has asked the disk, so trying again will soon succeed.
    UnderWay,
    NeedsJob,
}

pub fn only_guards(entries: Vec<Entry>) -> Vec<String> {
    entries.into_iter().map(|entry| entry.name).filter(|name| is_guard(name)).collect()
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
}

/// A number that is the same for the same `identity`, to stand for a device.
pub fn device(identity: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(identity)
}

/// Whether an upload of so many `bytes` has most likely failed for want of room. Uploads that
/// failed beside it may have given back what they had taken.
pub fn is_scarce(free_bytes: u64, bytes: u64) -> bool {
    free_bytes <= 2 * bytes + SCARCE_BYTES
}

/// How many requests of each kind a node has had.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Requests {
    pub reads: u64,
    pub writes: u64,
    pub listings: u64,
    pub removals: u64,
}

impl Requests {
    pub fn total(self) -> u64 {
        self.reads + self.writes + self.listings + self.removals
    }
}

pub struct Review {
    /// The same for nodes in the same hands, as far as their addresses show.
    pub provider: String,
    /// Each with its cause and the next step.
    pub risks: Vec<&'static str>,
}

/// Keeps a listing within a bound on memory.
pub struct ListingBound {
    max_bytes: usize,
    bytes: usize,
    entries: usize,
}

impl Default for ListingBound {
    fn default() -> Self {
        Self::new(MAX_LISTING_BYTES)
    }
}

impl ListingBound {
    pub fn new(max_bytes: usize) -> Self {
        Self { max_bytes, bytes: 0, entries: 0 }
    }

    /// Fails if there is no room for one more entry with a name of this length.
    pub fn add(&mut self, name_bytes: usize) -> io::Result<()> {
        self.bytes += name_bytes + ENTRY_BYTES;
        if self.bytes > self.max_bytes {
            return Err(io::Error::other(format!(
                "a folder has over {} entries, whose names take more than {}. Delete its empty \
                 folders, and move out what is not of secfs",
                self.entries,
                text::size(self.max_bytes as u64)
            )));
        }
        self.entries += 1;
        Ok(())
    }
}
