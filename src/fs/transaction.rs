//! One atomic change to the tree, the journal and the log's reference counts.

use parking_lot::RwLockWriteGuard;

use super::record::{self, Change, Inode};
use super::tree::{Extent, References, Tree};
use super::{Error, Filesystem, InodeId, Time, consent};
use crate::store::{Edit, Need, Span, Store};

/// What to ask the log for when a change adds names but no data. It must not wait behind dirty
/// data: the kernel holds the directory's lock meanwhile, and would keep `ls` waiting too.
pub const METADATA: Need = Need::Grow(0);

/// Holds the tree's lock and gathers changes. Nothing happens before `commit`, so an operation
/// may fail at any point.
pub struct Transaction<'a> {
    tree: RwLockWriteGuard<'a, Tree>,
    store: &'a Store,
    changes: Vec<Change<'a>>,
    references: References,
    pub now: Time,
}

impl Filesystem {
    /// May wait for nodes before it takes the lock.
    pub(super) fn begin(&self, need: Need) -> Result<Transaction<'_>, Error> {
        self.store.admit(need)?;
        consent::ask()?;
        Ok(Transaction {
            tree: self.tree.write(),
            store: &self.store,
            changes: Vec::new(),
            references: References::default(),
            now: self.store.env().wall_time().into(),
        })
    }
}

/// The inode of a file in the live tree or in a snapshot.
pub fn any_inode(tree: &Tree, id: InodeId) -> Result<&Inode, Error> {
    tree.inode(id.view(), id.number()).ok_or(Error::Stale)
}

/// The inode of a file that may be changed.
pub fn live_inode(tree: &Tree, id: InodeId) -> Result<&Inode, Error> {
    if id.is_live() { any_inode(tree, id) } else { Err(Error::ReadOnly) }
}

impl<'a> Transaction<'a> {
    /// The tree as it was before the transaction.
    pub fn tree(&self) -> &Tree {
        &self.tree
    }

    /// A live inode, as the transaction's `set_inode` calls have left it.
    pub fn inode(&self, id: InodeId) -> Result<Inode, Error> {
        let pending = self.changes.iter().find_map(|change| match change {
            Change::SetInode { number, inode } if *number == id.0 => Some(*inode),
            _ => None,
        });
        pending.map_or_else(|| live_inode(&self.tree, id).copied(), Ok)
    }

    /// Call before changing the file's extents, which adjust its size.
    pub fn set_inode(&mut self, id: InodeId, inode: Inode) {
        self.changes
            .retain(|change| !matches!(change, Change::SetInode { number, .. } if *number == id.0));
        self.push(Change::SetInode { number: id.0, inode });
    }

    /// Edits a live inode, and sets the time of its last change.
    pub fn touch(&mut self, id: InodeId, edit: impl FnOnce(&mut Inode)) -> Result<Inode, Error> {
        let mut inode = Inode { changed: self.now, ..self.inode(id)? };
        edit(&mut inode);
        self.set_inode(id, inode);
        Ok(inode)
    }

    pub fn push(&mut self, change: Change<'a>) {
        self.changes.push(change);
    }

    /// Makes live data part of one more file.
    pub fn share(&mut self, id: InodeId, extent: Extent) {
        self.references.retained.push(extent.span);
        self.changes.extend(set_extent(id, extent));
    }

    pub fn commit(mut self) -> Result<(), Error> {
        if !self.changes.iter().all(|change| self.tree.accepts(change)) {
            // Such a record would keep the volume from being opened again.
            return Err(Error::Inconsistent);
        }
        if !self.changes.is_empty() {
            self.apply();
            self.journal(&mut self.store.edit());
        }
        Ok(())
    }

    /// Commits any number of `changes`, which `records` hold, in place of its own. The data of the
    /// extents that they set must be live.
    pub fn commit_many(
        mut self,
        changes: &[Change<'_>],
        records: impl IntoIterator<Item = Vec<u8>>,
    ) -> Result<(), Error> {
        if !changes.iter().all(|change| self.tree.accepts(change)) {
            return Err(Error::Inconsistent);
        }
        for change in changes {
            if let Change::SetExtent { span, .. } = change {
                self.references.retained.push(*span);
            }
            self.tree.apply(change, &mut self.references);
        }
        let mut edit = self.store.edit();
        for record in records {
            edit.record(&record);
        }
        self.count_references(&mut edit);
        Ok(())
    }

    /// Stores `data`, which must end within the largest file size, and commits.
    pub fn commit_write(self, id: InodeId, offset: u64, data: &[u8]) {
        let edit = self.store.edit();
        self.commit_data(edit, id, offset, data);
    }

    /// The same for bytes that the file has there already.
    pub fn commit_rewrite(self, id: InodeId, offset: u64, data: &[u8]) {
        let mut edit = self.store.edit();
        edit.set_upkeep();
        self.commit_data(edit, id, offset, data);
    }

    fn commit_data(mut self, mut edit: Edit<'_>, id: InodeId, offset: u64, data: &[u8]) {
        let span: Span = edit.append(data, offset);
        self.changes.extend(set_extent(id, Extent { offset, span }));
        self.apply();
        self.journal(&mut edit);
    }

    fn apply(&mut self) {
        for change in &self.changes {
            self.tree.apply(change, &mut self.references);
        }
    }

    fn journal(&self, edit: &mut Edit<'_>) {
        edit.record(&record::encode(&self.changes));
        self.count_references(edit);
    }

    fn count_references(&self, edit: &mut Edit<'_>) {
        for span in &self.references.retained {
            edit.retain(*span);
        }
        for span in &self.references.released {
            edit.release(*span);
        }
        edit.set_image_bytes(self.tree.image_bytes());
    }
}

fn set_extent<'a>(id: InodeId, extent: Extent) -> impl Iterator<Item = Change<'a>> {
    let parts = extent.by_window();
    parts.map(move |Extent { offset, span }| Change::SetExtent { number: id.0, offset, span })
}

impl Drop for Transaction<'_> {
    /// A panic may leave the tree half changed. The log is stopped before the lock is let go, so no
    /// checkpoint can store that state.
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.store.poison();
        }
    }
}
