//! Freeing the files that have lost their last name.

use std::collections::BTreeSet;

use super::consent;
use super::error::Error;
use super::filesystem::Filesystem;
use super::record::Change;
use super::transaction::live_inode;
use super::types::InodeId;

impl Filesystem {
    /// Whether the file has lost its last name, and waits for `release`.
    pub fn is_orphan(&self, id: InodeId) -> bool {
        live_inode(&self.tree.read(), id).is_ok_and(|inode| inode.links == 0)
    }

    /// Frees a file if it has no name. Until then it can be read, written and linked again. If the
    /// volume cannot take that now, as during a hold on a full one, it is freed later.
    pub fn release(&self, id: InodeId) -> Result<(), Error> {
        let outcome = self.change(|mut transaction| {
            if transaction.inode(id)?.links == 0 && id != InodeId::ROOT {
                transaction.push(Change::RemoveInode { number: id.0 });
            }
            transaction.commit()
        });
        if matches!(outcome, Err(Error::Store(_))) && !self.store.has_stopped() {
            self.refused_releases.lock().insert(id);
        }
        outcome
    }

    /// Tries those again that could not be freed, and says whether any could now.
    pub(super) fn release_refused(&self) -> bool {
        let refused = std::mem::take(&mut *self.refused_releases.lock());
        consent::aside(|| self.release_each(refused))
    }

    /// After a rollback, a file that has a name again may be opened again.
    pub(super) fn forget_revived(&self) {
        let tree = self.tree.read();
        let is_orphan = |id: &InodeId| live_inode(&tree, *id).is_ok_and(|inode| inode.links == 0);
        self.refused_releases.lock().retain(is_orphan);
    }

    /// For when no file is open.
    pub(super) fn release_orphans(&self) {
        let orphans = self.tree.read().orphans().map(InodeId).collect();
        self.release_each(orphans);
    }

    /// It stops at the first that the volume refuses. Says whether it has freed any.
    fn release_each(&self, mut files: BTreeSet<InodeId>) -> bool {
        let mut any = false;
        while let Some(id) = files.pop_first() {
            match self.release(id) {
                Err(Error::Store(error)) => {
                    log::debug!("deleted files keep their space for now: {error}");
                    break;
                }
                outcome => any |= outcome.is_ok(),
            }
        }
        self.refused_releases.lock().append(&mut files);
        any
    }
}
