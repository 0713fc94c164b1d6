//! Making, listing, comparing and deleting snapshots.

use std::ops::ControlFlow;
use std::time::{Duration, SystemTime};

use super::error::Error;
use super::filesystem::Filesystem;
use super::limits::GENERATION_END;
use super::name;
use super::record::Change;
use super::transaction::Transaction;
use super::tree::{self, Difference};
use super::types::{InodeId, Origin, Snapshot, SnapshotInfo, View};

impl Filesystem {
    /// Durable when it returns. On a mount, fetch the dirty pages of mappings first.
    pub fn create_snapshot(&self, name: &[u8]) -> Result<(), Error> {
        self.create_snapshot_by(name, Origin::Person)
    }

    pub fn create_snapshot_by(&self, name: &[u8], origin: Origin) -> Result<(), Error> {
        name::check(name)?;
        self.change(|mut transaction| {
            if transaction.tree().snapshot_named(name).is_some() {
                return Err(Error::SnapshotExists);
            }
            let generation = transaction.tree().generation();
            let created = origin.mark(transaction.now);
            if generation == GENERATION_END {
                return Err(Error::NoSpace);
            }
            transaction.push(Change::CreateSnapshot { generation, name, created });
            self.commit_snapshots(transaction)
        })
    }

    /// Durable when it returns.
    pub fn delete_snapshot(&self, name: &[u8]) -> Result<(), Error> {
        self.change(|mut transaction| {
            let generation = transaction.tree().snapshot_named(name).ok_or(Error::NoSnapshot)?;
            transaction.push(Change::DeleteSnapshot { generation });
            self.commit_snapshots(transaction)
        })
    }

    /// Deletes the snapshots that `choose` picks from all there are, oldest first, and returns them.
    /// No other can come or go in between. Durable when it returns.
    pub fn delete_snapshots(
        &self,
        choose: impl Fn(Vec<Snapshot>) -> Vec<Snapshot>,
    ) -> Result<Vec<Snapshot>, Error> {
        self.change(|transaction| {
            let tree = transaction.tree();
            let chosen = choose(tree.snapshots_from(0).map(|(_, it)| describe(it)).collect());
            let generations = chosen.iter().filter_map(|it| tree.snapshot_named(&it.name));
            let changes: Vec<_> =
                generations.map(|generation| Change::DeleteSnapshot { generation }).collect();
            if !changes.is_empty() {
                self.note_snapshots_change(&transaction);
                transaction.commit_many(&changes)?;
                self.store.sync()?;
            }
            Ok(chosen)
        })
    }

    fn commit_snapshots(&self, transaction: Transaction<'_>) -> Result<(), Error> {
        self.note_snapshots_change(&transaction);
        transaction.commit()?;
        Ok(self.store.sync()?)
    }

    fn note_snapshots_change(&self, transaction: &Transaction<'_>) {
        let mut modified = self.snapshots_modified.lock();
        let later = SystemTime::from(*modified) + Duration::from_nanos(1);
        *modified = transaction.now.max(later.into());
    }

    /// Oldest first.
    pub fn snapshots(&self) -> Vec<Snapshot> {
        self.tree.read().snapshots_from(0).map(|(_, snapshot)| describe(snapshot)).collect()
    }

    /// The same with their sizes, which takes a pass over all that they hold.
    pub fn measure_snapshots(&self) -> Vec<SnapshotInfo> {
        let tree = self.tree.read();
        let mut exclusive = tree.exclusive_spans();
        let infos = tree.snapshots_from(0).map(|(generation, snapshot)| {
            let spans = exclusive.remove(&generation).unwrap_or_default();
            let freed_bytes = self.store.freed_by(&mut spans.into_iter());
            SnapshotInfo { snapshot: describe(snapshot), freed_bytes }
        });
        infos.collect()
    }

    /// From the snapshot `old` to the snapshot `new`, or else to the live tree.
    pub fn diff(
        &self,
        old: &[u8],
        new: Option<&[u8]>,
        hear: impl FnMut(Difference) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>, Error> {
        let tree = self.frozen();
        let view = |name| tree.snapshot_named(name).map(View::Snapshot).ok_or(Error::NoSnapshot);
        Ok(tree.diff(view(old)?, new.map_or(Ok(View::Live), view)?).try_for_each(hear))
    }

    pub fn snapshot_root(&self, name: &[u8]) -> Result<InodeId, Error> {
        let root = self.lookup(InodeId::SNAPSHOTS, name).map_err(|_| Error::NoSnapshot)?;
        Ok(root.id)
    }
}

fn describe(snapshot: &tree::SnapshotRow) -> Snapshot {
    let created = snapshot.created;
    let origin = Origin::marked_in(created);
    Snapshot { name: snapshot.name.to_vec(), created: created.seconds(), origin }
}
