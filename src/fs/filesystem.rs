//! What an open volume consists of. The files beside this one add the operations.

use std::collections::BTreeSet;
use std::ops::{ControlFlow, DerefMut};
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::{Mutex, RwLock};

use super::error::Error;
use super::horizons::Horizons;
use super::tree::{ExtentCursor, Gaps, Tree};
use super::types::{InodeId, Time};
use crate::base::{Background, Ranked};
use crate::store::{Space, Span, Store};

/// An open volume.
pub struct Filesystem {
    pub(super) tree: Arc<Ranked<RwLock<Tree>>>,
    pub(super) store: Arc<Store>,
    /// When a snapshot last came or went. Never repeats, so that cached listings are dropped.
    pub(super) snapshots_modified: Mutex<Time>,
    /// What was lost of the metadata, if it was opened with `Options::salvage`; see `mend`.
    pub(super) gaps: Mutex<Option<Gaps>>,
    pub(super) horizons: Horizons,
    /// Only a follower has it: the files whose content may have changed since the caller last asked.
    pub(super) outdated: Option<Mutex<BTreeSet<InodeId>>>,
    pub(super) passes: Mutex<Passes>,
    /// Files that were released while the volume could not take that change.
    pub(super) refused_releases: Mutex<BTreeSet<InodeId>>,
}

/// Passes over the table of extents. Each is paid for by the extents that came before it.
#[derive(Default)]
pub struct Passes {
    pub cursor: Option<ExtentCursor>,
    /// The fewest extents that there have been since the last pass began.
    pub settled: u64,
}

impl Filesystem {
    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    /// Returns once every change so far is stored.
    pub fn sync(&self) -> Result<(), Error> {
        Ok(self.store.sync()?)
    }

    /// For work that runs beside the volume, on its clock.
    pub fn background(&self) -> Background {
        Background::new(self.store.env().runtime.clone(), Arc::default())
    }

    pub fn space(&self) -> Space {
        self.store.space()
    }

    /// Bytes of any content, which count towards the bound on memory.
    pub fn buffer(&self, len: usize) -> impl DerefMut<Target = [u8]> + Send + use<> {
        self.store.buffer(len)
    }

    /// The same for a read, which may have to wait its turn.
    pub fn read_buffer(&self, len: usize) -> impl DerefMut<Target = [u8]> + use<> {
        self.store.read_buffer(len)
    }

    /// The largest read or write that the bound on memory reckons with.
    pub fn request_bytes(&self) -> u32 {
        self.store.piece_bytes() as u32
    }

    /// The time with which a change is stamped.
    pub fn now(&self) -> SystemTime {
        self.store.env().runtime.wall()
    }

    /// Stops all storing for good, because a panic may have left a change half made.
    pub fn poison(&self) {
        self.store.poison();
    }

    /// How many inodes are in use, those of snapshots included.
    pub fn inode_count(&self) -> u64 {
        self.tree.read().inode_count()
    }

    /// What the log would free if every file and snapshot let go of its data.
    #[cfg(test)]
    pub fn held_bytes(&self) -> u64 {
        self.store.freed_by(&mut self.tree.read().spans())
    }

    /// Gives `hear` the sorted paths, such as `a/b` and `.snapshots/NAME/a/b`, of the files with
    /// data in `spans`.
    pub fn paths_touching(
        &self,
        spans: &[Span],
        mut hear: impl FnMut(Vec<u8>) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        self.frozen().paths_touching(spans, &mut hear)
    }

    /// How many of those are outside snapshots.
    pub fn count_touching(&self, spans: &[Span]) -> usize {
        self.frozen().count_touching(spans)
    }

    /// The tree as it is now, for work that takes too long to hold the lock.
    pub(super) fn frozen(&self) -> Tree {
        self.tree.read().clone()
    }
}
