//! The log. INTERFACE ONLY: the bodies are being written.
#![allow(unused_variables)]
mod report;
pub use report::*;
pub use crate::node::Site;
pub use crate::shares::{EntropySource, NodeId, VolumeId};
use crate::code::Code;
use std::{sync::Arc, time::{Duration, SystemTime}};

/// Every message names the cause and the next step, with paths escaped. More variants will come:
/// match with a wildcard, and use `class` for errno and exit codes.
#[derive(Debug, thiserror::Error)]
pub enum Error { #[error("interrupted")] Interrupted, #[error("other")] Other }
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorClass {
    /// ENOSPC.
    NoSpace,
    /// EROFS: opened read-only, too few nodes to write, or another writer took over.
    ReadOnly,
    /// EIO, exit code 4: data or the whole volume cannot be read from the nodes at hand.
    Unreadable,
    /// EIO, exit code 1.
    Other,
}
impl Error { pub fn class(&self) -> ErrorClass { todo!() } }

/// The clock, threads and randomness that a volume runs on.
#[derive(Clone)]
pub struct Env;
impl Env {
    /// Starts no thread by itself. Opens and tests a device source.
    pub fn system(entropy: &EntropySource) -> Result<Env, Error> { todo!() }
    pub fn wall_time(&self) -> SystemTime { todo!() }
}

#[derive(Clone, Debug)]
pub struct Options {
    /// Never write to a node.
    pub read_only: bool,
    /// One bound for caches and buffers. At least `Options::MIN_MEMORY`.
    pub memory: u64,
    /// How long a write waits for a node before it goes on without it.
    pub deadline: Duration,
    /// A cap on the data in one object. Tests set it low to get many objects.
    pub object_bytes: u64,
}
impl Options { pub const MIN_MEMORY: u64 = 16 << 20; }
impl Default for Options { fn default() -> Self { Self { read_only: false, memory: 256 << 20, deadline: Duration::from_secs(30), object_bytes: 16 << 20 } } }

/// Takes the records of a checkpoint, one by one.
pub type Sink<'a> = &'a mut dyn FnMut(&[u8]) -> Result<(), Error>;
/// A frozen state. Called once, with no lock held, it emits records (each at most
/// `wire::MAX_BYTES`) that rebuild that state from nothing when replayed in order.
pub type Image = Box<dyn FnOnce(Sink<'_>) -> Result<(), Error> + Send>;
/// The layer above, as the log sees it. It must not own the `Store`.
pub trait Source: Send + Sync {
    /// Blocks edits, calls `cut` exactly once, freezes the state in O(1) or close to it, unblocks.
    fn capture(&self, cut: &mut dyn FnMut()) -> Image;
    /// About how many bytes an image would take now. Cheap.
    fn image_bytes(&self) -> u64;
}

/// What a change needs. Deleting may use the reserve of a full volume.
#[derive(Clone, Copy, Debug)]
pub enum Need { Grow(u64), Shrink }

/// How the caller's reads relate, as a hint for prefetching.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access { /// Part of a large file.
    Part, /// A file of at most 256 KiB: its neighbours in the log may be wanted next.
    SmallFile }

/// A recovered log whose live data is not known yet.
pub struct Opened;
impl Opened {
    /// `live` lists each reference to log data once (overlaps count twice).
    pub fn start(self, live: &mut dyn Iterator<Item = Span>, source: Arc<dyn Source>) -> Result<Arc<Store>, Error> { todo!() }
}
/// One atomic change: a commit holds all of it or none. Holds the log's lock; never does I/O.
pub struct Edit<'a>(&'a Store);
impl Edit<'_> {
    /// Stores `data` at consecutive addresses, with one reference. `file_offset` guides alignment.
    pub fn append(&mut self, data: &[u8], file_offset: u64) -> Span { todo!() }
    /// Adds a reference to each byte of a live span. References are counted by the byte.
    pub fn retain(&mut self, span: Span) { todo!() }
    pub fn release(&mut self, span: Span) { todo!() }
    /// Adds a record (at most `wire::MAX_BYTES`) to the journal.
    pub fn record(&mut self, record: &[u8]) { todo!() }
}
/// Where a span's bytes are. They stay readable while this lives, even if released.
pub struct Located;
/// The threads that flush, commit, prefetch, heal, clean and migrate. Dropping it stops them.
pub struct Background;
/// A new layout. `code.n()` must be the number of nodes that results.
pub struct Reshape { pub code: Code, pub add: Vec<Site>, pub remove: Vec<NodeId> }

pub struct Store;
impl Store {
    /// Makes a volume whose journal starts with `records`. Creates missing directories; refuses ones
    /// that are in use, not empty, repeated or nested; takes back what it wrote if it fails.
    pub fn create(env: &Env, sites: &[Site], code: &Code, records: &[Vec<u8>]) -> Result<VolumeId, Error> { todo!() }
    /// Which volume the directories hold, from the headers alone. Writes nothing; bounded time.
    pub fn identify(env: &Env, sites: &[Site]) -> Result<VolumeId, Error> { todo!() }
    /// Recovers the volume, and hands `replay` every record of the checkpoint and then of the journal.
    /// Refuses repeated or copied nodes, two volumes, too few nodes, newer formats and forks.
    pub fn open(env: &Env, sites: &[Site], options: &Options, replay: &mut dyn FnMut(&[u8]) -> Result<(), String>) -> Result<Opened, Error> { todo!() }
    pub fn env(&self) -> &Env { todo!() }
    /// Things that the user should hear after opening, such as a dropped unfinished commit.
    pub fn warnings(&self) -> Vec<String> { todo!() }
    /// Call before every edit, holding no lock: fails if the change cannot be stored, and waits
    /// (node I/O, up to the deadline) while memory for dirty data is full.
    pub fn admit(&self, need: Need) -> Result<(), Error> { todo!() }
    /// Whether `admit` might wait. Cheap.
    pub fn would_wait(&self, need: Need) -> bool { todo!() }
    pub fn edit(&self) -> Edit<'_> { todo!() }
    /// Call under the lock that keeps `span` live. No I/O.
    pub fn locate(&self, span: Span) -> Result<Located, Error> { todo!() }
    /// Fills `out`, which is as long as the located span. Call with no lock held.
    pub fn read(&self, located: &Located, access: Access, out: &mut [u8]) -> Result<(), Error> { todo!() }
    /// How many bytes would die if each of `spans` were released once.
    pub fn freed_by(&self, spans: &mut dyn Iterator<Item = Span>) -> u64 { todo!() }
    /// Returns when every earlier edit is acknowledged. Concurrent calls share a commit; free when clean.
    pub fn sync(&self) -> Result<(), Error> { todo!() }
    /// Commits, deletes what is dead, and takes no more edits. Drop `Background` first.
    pub fn close(&self) -> Result<(), Error> { todo!() }
    /// After a panic: nothing is committed any more.
    pub fn poison(&self) { todo!() }
    /// For statfs. Never waits long for a node.
    pub fn space(&self) -> Space { todo!() }
    /// Looks at every node again, within a short deadline.
    pub fn status(&self) -> Status { todo!() }
    pub fn spawn_background(self: &Arc<Self>) -> Background { todo!() }
    /// Without `Background`: does all upkeep that an idle volume would get (commit, heal, clean, checkpoint).
    pub fn settle(&self) -> Result<(), Error> { todo!() }
    pub fn checkpoint(&self) -> Result<(), Error> { todo!() }
    pub fn scrub(&self, progress: Progress<'_>) -> Result<Findings, Error> { todo!() }
    pub fn repair(&self, onto: &[Site], progress: Progress<'_>) -> Result<Findings, Error> { todo!() }
    /// Checks directories and space, changing nothing.
    pub fn check_reshape(&self, reshape: &Reshape) -> Result<(), Error> { todo!() }
    /// Switches to the new layout with a new tag key. A refresh is a reshape to the same code and
    /// nodes. Refused while another is under way: call `migrate` first.
    pub fn begin_reshape(&self, reshape: &Reshape) -> Result<(), Error> { todo!() }
    /// Moves all data to the current layout, then deletes the old shares and empties removed nodes.
    /// Resumes after a kill. `Background` does the same by itself.
    pub fn migrate(&self, progress: Progress<'_>) -> Result<(), Error> { todo!() }
}
