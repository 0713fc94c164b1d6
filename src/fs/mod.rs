//! Inodes, directories, extents and snapshots. INTERFACE ONLY: the bodies are being written.
#![allow(unused_variables)]
mod error;
pub mod limits;
mod table;
mod types;
pub use error::Error;
pub use types::{Attributes, DirEntry, InodeId, Kind, SNAPSHOTS_NAME, SnapshotInfo, Time};
use crate::code::Code;
use crate::store::{Env, Options, Site, Span, Store, VolumeId};
use std::sync::Arc;

pub struct Filesystem;
impl Filesystem {
    /// Makes a volume with an empty root that belongs to `uid` and `gid`.
    pub fn create(env: &Env, sites: &[Site], code: &Code, uid: u32, gid: u32) -> Result<VolumeId, Error> { todo!() }
    /// Starts no thread: call `store().spawn_background()` for that.
    pub fn open(env: &Env, sites: &[Site], options: &Options) -> Result<Arc<Self>, Error> { todo!() }
    pub fn store(&self) -> &Arc<Store> { todo!() }
    /// Frees files that have no name, then closes the store. Drop `Background` first.
    pub fn close(&self) -> Result<(), Error> { todo!() }
    /// One valid name, not `.` or `..`. Finds `.snapshots` in the root, and snapshots in that.
    pub fn lookup(&self, directory: InodeId, name: &[u8]) -> Result<Attributes, Error> { todo!() }
    pub fn attributes(&self, id: InodeId) -> Result<Attributes, Error> { todo!() }
    /// Up to `limit` entries after `cookie` (0 starts; an empty result ends), without `.` and `..`.
    /// Names are valid, and directories form a tree, whatever the volume holds.
    pub fn read_dir(&self, directory: InodeId, cookie: u64, limit: usize) -> Result<Vec<DirEntry>, Error> { todo!() }
    /// Fills `out`, or less at the end of the file, and returns how much.
    pub fn read(&self, id: InodeId, offset: u64, out: &mut [u8]) -> Result<usize, Error> { todo!() }
    pub fn read_link(&self, id: InodeId) -> Result<Vec<u8>, Error> { todo!() }
    /// The first offset from `offset` on that is not in a hole.
    pub fn seek_data(&self, id: InodeId, offset: u64) -> Result<Option<u64>, Error> { todo!() }
    /// The first hole from `offset` on; the end counts as one. `None` if `offset` is not before the end.
    pub fn seek_hole(&self, id: InodeId, offset: u64) -> Result<Option<u64>, Error> { todo!() }
    /// ACLs are among them, under the kernel's names and in its encoding.
    pub fn list_xattrs(&self, id: InodeId) -> Result<Vec<Vec<u8>>, Error> { todo!() }
    pub fn get_xattr(&self, id: InodeId, name: &[u8]) -> Result<Vec<u8>, Error> { todo!() }
    /// Durable when it returns. On a mount, `syncfs` first, so that it holds the kernel's dirty pages.
    pub fn create_snapshot(&self, name: &[u8]) -> Result<(), Error> { todo!() }
    /// Durable when it returns.
    pub fn delete_snapshot(&self, name: &[u8]) -> Result<(), Error> { todo!() }
    /// Oldest first.
    pub fn snapshots(&self) -> Vec<SnapshotInfo> { todo!() }
    pub fn snapshot_root(&self, name: &[u8]) -> Result<InodeId, Error> { todo!() }
    /// Sorted paths, such as `a/b` and `.snapshots/NAME/a/b`, of the files with data in `spans`.
    pub fn paths_touching(&self, spans: &[Span]) -> Vec<Vec<u8>> { todo!() }
}
