//! Making, listing and deleting snapshots.

use std::time::{Duration, SystemTime};

use super::limits::GENERATION_END;
use super::record::Change;
use super::transaction::{METADATA, Transaction};
use super::{Error, Filesystem, InodeId, SnapshotInfo, name};
use crate::store::Need;

impl Filesystem {
    /// Durable when it returns. On a mount, fetch the dirty pages of mappings first.
    pub fn create_snapshot(&self, name: &[u8]) -> Result<(), Error> {
        name::check(name)?;
        let mut transaction = self.begin(METADATA)?;
        if transaction.tree().snapshot_named(name).is_some() {
            return Err(Error::SnapshotExists);
        }
        let generation = transaction.tree().generation();
        let created = transaction.now;
        if generation == GENERATION_END {
            return Err(Error::NoSpace);
        }
        transaction.push(Change::CreateSnapshot { generation, name, created });
        self.commit_snapshots(transaction)
    }

    /// Durable when it returns.
    pub fn delete_snapshot(&self, name: &[u8]) -> Result<(), Error> {
        let mut transaction = self.begin(Need::Shrink)?;
        let generation = transaction.tree().snapshot_named(name).ok_or(Error::NoSnapshot)?;
        transaction.push(Change::DeleteSnapshot { generation });
        self.commit_snapshots(transaction)
    }

    fn commit_snapshots(&self, transaction: Transaction<'_>) -> Result<(), Error> {
        let mut modified = self.snapshots_modified.lock();
        let later = SystemTime::from(*modified) + Duration::from_nanos(1);
        *modified = transaction.now.max(later.into());
        drop(modified);
        transaction.commit()?;
        Ok(self.store.sync()?)
    }

    /// Oldest first.
    pub fn snapshots(&self) -> Vec<SnapshotInfo> {
        let tree = self.tree.read();
        let mut exclusive = tree.exclusive_spans();
        let infos = tree.snapshots_from(0).map(|(generation, snapshot)| {
            let spans = exclusive.remove(&generation).unwrap_or_default();
            SnapshotInfo {
                name: snapshot.name.to_vec(),
                created: snapshot.created,
                freed_bytes: self.store.freed_by(&mut spans.into_iter()),
            }
        });
        infos.collect()
    }

    pub fn snapshot_root(&self, name: &[u8]) -> Result<InodeId, Error> {
        let root = self.lookup(InodeId::SNAPSHOTS, name).map_err(|_| Error::NoSnapshot)?;
        Ok(root.id)
    }
}
