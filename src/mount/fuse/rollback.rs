//! A rollback under a kernel that caches names, attributes, listings and pages without end.

use super::mounted::Mounted;
use crate::fs::{Error, Outdated};

impl Mounted {
    /// Returns the paths of the open files that have changed. The kernel keeps their old sizes, and
    /// would append there, until someone asks for their attributes.
    pub fn roll_back(&self, snapshot: &[u8]) -> Result<Vec<Vec<u8>>, Error> {
        self.open_files.drain();
        let open = self.open_files.ids();
        let outdated = self.filesystem.roll_back(snapshot, &open)?;
        self.invalidate(&outdated);
        // One that was closed just before it lost its name would wait in vain to be forgotten.
        for id in open {
            if !self.is_known(id) && self.filesystem.is_orphan(id) {
                let _kept_until_the_unmount = self.filesystem.release(id);
            }
        }
        Ok(outdated.open_paths)
    }

    fn invalidate(&self, outdated: &Outdated) {
        for directory in &outdated.revived {
            self.revive(*directory);
        }
        for (directory, name) in &outdated.names {
            if self.is_known(*directory) {
                self.open_files.drop_name(*directory, name);
            }
        }
        // A look-up that was answered before the rollback may not have reached the kernel yet.
        // Dropping any name waits for it, so that its attributes are there to be dropped next.
        for directory in outdated.parents.iter().filter(|id| self.is_known(**id)) {
            self.open_files.drop_name(*directory, b".");
        }
        let directories = outdated.names.chunk_by(|left, right| left.0 == right.0);
        for id in directories.map(|names| names[0].0).chain(outdated.inodes.iter().copied()) {
            if self.is_known(id) {
                self.open_files.drop_pages(id, 0, 0);
            }
        }
    }
}
