//! The filesystem, and what the kernel holds of it.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::open_files::OpenFiles;
use crate::fs::{Filesystem, InodeId};

/// What a request needs, on whichever thread it runs.
pub struct Mounted {
    pub filesystem: Arc<Filesystem>,
    /// How many references the kernel has to each live inode that it knows.
    lookups: Mutex<HashMap<InodeId, u64>>,
    /// How often a rollback has brought back each directory that the kernel knows as removed.
    revivals: Mutex<HashMap<InodeId, u32>>,
    pub open_files: OpenFiles,
    /// With `allow_root` the kernel lets everyone in, and fuser refuses the requests of third
    /// users. So caches must not spare them those: each path asks for the root's attributes, and
    /// each listing for `opendir`.
    pub screens_users: bool,
}

impl Mounted {
    pub fn new(filesystem: Arc<Filesystem>, screens_users: bool) -> Self {
        Self {
            filesystem,
            lookups: Mutex::default(),
            revivals: Mutex::default(),
            open_files: OpenFiles::default(),
            screens_users,
        }
    }

    /// Whether the kernel may hold anything of it.
    pub fn is_known(&self, id: InodeId) -> bool {
        id == InodeId::ROOT || self.lookups.lock().contains_key(&id)
    }

    /// The kernel never lists a directory again that it has seen removed, and a shell that stands in
    /// it keeps it known. So the directory gets another generation, and looks like a new one.
    pub fn revive(&self, directory: InodeId) {
        let lookups = self.lookups.lock();
        if lookups.contains_key(&directory) {
            *self.revivals.lock().entry(directory).or_default() += 1;
        }
    }

    pub fn revivals(&self, directory: InodeId) -> u32 {
        self.revivals.lock().get(&directory).copied().unwrap_or(0)
    }

    /// Counts a reference that a reply is about to give the kernel.
    pub fn remember(&self, id: InodeId) {
        if id.is_live() {
            *self.lookups.lock().entry(id).or_default() += 1;
        }
    }

    /// Returns whether the file is now without a name and unknown to the kernel, hence not open.
    pub fn forget(&self, id: InodeId, references: u64) -> bool {
        let mut lookups = self.lookups.lock();
        let Some(count) = lookups.get_mut(&id) else { return false };
        *count = count.saturating_sub(references);
        if *count > 0 {
            return false;
        }
        lookups.remove(&id);
        self.revivals.lock().remove(&id);
        if lookups.len() < lookups.capacity() / 8 {
            lookups.shrink_to_fit();
        }
        // Still under the lock, or the file could be looked up, opened and unlinked meanwhile.
        self.filesystem.is_orphan(id)
    }
}
