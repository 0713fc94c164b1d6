//! One atomic change to the tree, the journal and the log's reference counts.

use parking_lot::RwLockWriteGuard;

use super::error::Error;
use super::filesystem::Filesystem;
use super::record::{self, Change, Inode};
use super::tree::{Extent, ReferenceChanges, Tree};
use super::types::{InodeId, Time};
use super::{consent, cost};
use crate::base::RankedGuard;
use crate::store::{Edit, Store};

/// Holds the tree's lock and gathers changes. Nothing happens before `commit`, so an operation
/// may fail at any point.
pub struct Transaction<'a> {
    tree: RankedGuard<RwLockWriteGuard<'a, Tree>>,
    store: &'a Store,
    changes: Vec<Change<'a>>,
    references: ReferenceChanges,
    pub now: Time,
    /// Its write is of bytes that the file has there already, and no program has asked for it.
    pub is_upkeep: bool,
}

impl Filesystem {
    /// Runs an operation that appends no data. It does not wait behind dirty data: the kernel may
    /// hold a directory's lock meanwhile, and would keep `ls` waiting too.
    pub(super) fn change<'a, T>(
        &'a self,
        operation: impl FnMut(Transaction<'a>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.change_with_data(0, operation)
    }

    /// May wait for nodes before it takes the lock. What an operation needs is known only under
    /// the lock, so one that finds too little room runs again once that is made.
    pub(super) fn change_with_data<'a, T>(
        &'a self,
        data_bytes: u64,
        mut operation: impl FnMut(Transaction<'a>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        loop {
            self.store.make_way(data_bytes)?;
            let transaction = Transaction {
                tree: self.tree.write(),
                store: &self.store,
                changes: Vec::new(),
                references: ReferenceChanges::default(),
                now: self.store.env().runtime.wall().into(),
                is_upkeep: false,
            };
            match operation(transaction) {
                Err(Error::RoomNeeded(need)) => {
                    self.store.make_room(need).or_else(|refusal| {
                        if self.release_refused() { Ok(()) } else { Err(refusal) }
                    })?;
                }
                outcome => return outcome,
            }
        }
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
        self.changes.extend(set_extent(id, extent));
    }

    pub fn commit(mut self) -> Result<(), Error> {
        let changes = std::mem::take(&mut self.changes);
        if changes.is_empty() {
            return Ok(());
        }
        let record = record::encode(&changes);
        self.commit_records(&changes, cost::in_journal(&record), [record])
    }

    /// Commits any number of `changes` in place of its own. The data of the extents that they set
    /// must be live.
    pub fn commit_many(self, changes: &[Change<'_>]) -> Result<(), Error> {
        // They are encoded twice, so that memory holds them once.
        let bytes = record::encode_in_parts(changes).map(|record| cost::in_journal(&record)).sum();
        self.commit_records(changes, bytes, record::encode_in_parts(changes))
    }

    fn commit_records(
        mut self,
        changes: &[Change<'_>],
        journal_bytes: u64,
        records: impl IntoIterator<Item = Vec<u8>>,
    ) -> Result<(), Error> {
        if !changes.iter().all(|change| self.tree.accepts(change)) {
            // Such a record would keep the volume from being opened again.
            return Err(Error::Inconsistent);
        }
        let need = cost::admit(self.store, &self.tree, changes, journal_bytes)?;
        consent::ask()?;
        for change in changes {
            if let Change::SetExtent { span, .. } = change {
                self.references.retained.push(*span);
            }
            self.tree.apply(change, &mut self.references);
        }
        let mut edit = self.store.edit(need);
        for record in records {
            edit.record(&record);
        }
        self.count_references(&mut edit);
        Ok(())
    }

    /// Stores `data`, which must end within the largest file size, and commits.
    pub fn commit_write(mut self, id: InodeId, offset: u64, data: &[u8]) -> Result<(), Error> {
        let need = cost::admit_write(self.store, data.len() as u64)?;
        consent::ask()?;
        let mut edit = self.store.edit(need);
        edit.is_upkeep = self.is_upkeep;
        let span = edit.append(data, offset);
        self.changes.extend(set_extent(id, Extent { offset, span }));
        for change in &self.changes {
            self.tree.apply(change, &mut self.references);
        }
        edit.record(&record::encode(&self.changes));
        self.count_references(&mut edit);
        Ok(())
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
