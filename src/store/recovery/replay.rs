//! Replaying journal entries. A record is trusted no further than it has to be.

use std::sync::Arc;

use crate::shares::{self, BLOCK_BYTES, Cluster, Object, ObjectId, Places, get};
use crate::store::error::Error;
use crate::store::format::{
    self, JournalEntry, LayoutRecord, Link, MAX_ADDRESS, MAX_OBJECT_BYTES, ObjectRecord, Record,
    Root,
};
use crate::store::index::paths;
use crate::store::index::span::Placement;
use crate::store::index::table::Index;
use crate::store::writer::lineage::Lineage;

/// What the layer above hears of damage, in its place between the whole records.
#[derive(Clone, Copy)]
pub enum Damage<'a> {
    /// So many bytes of the checkpoint are lost.
    CheckpointGap(u64),
    /// So many bytes of the journal are lost.
    JournalGap(u64),
    /// The first bytes of a record of the checkpoint. A gap follows.
    RecordStart(&'a [u8]),
    /// The bytes of the checkpoint from a gap up to the next whole entry or gap.
    RecordRest(&'a [u8]),
}

/// The layer above, while its records are read back.
pub trait Replayer {
    fn record(&mut self, record: &[u8]) -> Result<(), String>;
    /// Whether these bytes could be a record. It is asked in the search for one after a gap.
    fn is_record(&self, bytes: &[u8]) -> bool;
    /// Is called only with `Options::salvage`.
    fn damage(&mut self, damage: Damage<'_>);
    /// Forgets all records so far.
    fn start_over(&mut self);
}

/// The log's own state, as far as it has been replayed.
#[derive(Default)]
pub struct Replayed {
    pub index: Index,
    pub layouts: Option<LayoutRecord>,
    pub lineage: Lineage,
    pub places: Places,
    /// The handles of the links that were read, which know of the flaws that were found in them.
    pub links: Vec<Arc<Object>>,
}

impl Replayed {
    /// Takes in the log's own entries, and hands the others to `upper`.
    pub fn replay(
        &mut self,
        cluster: &Cluster,
        mut entries: &[u8],
        upper: &mut dyn Replayer,
    ) -> Result<(), Error> {
        while !entries.is_empty() {
            match format::next_entry(&mut entries)? {
                JournalEntry::Log(record) => self.apply(cluster, record)?,
                JournalEntry::Upper(record) => upper.record(record).map_err(Error::Malformed)?,
                JournalEntry::ForNewerWriters => {}
            }
        }
        Ok(())
    }

    pub fn apply(&mut self, cluster: &Cluster, record: Record) -> Result<(), Error> {
        match record {
            Record::Object(ObjectRecord { id, stripes, holders, payload, placements }) => {
                let is_sane = |it: &Placement| {
                    it.span.end() < MAX_ADDRESS
                        && it.offset.saturating_add(it.span.len) <= MAX_OBJECT_BYTES
                };
                if payload > MAX_OBJECT_BYTES || !placements.iter().all(is_sane) {
                    return Err(Error::Malformed("an object is out of range".into()));
                }
                let object = handle(cluster, id, stripes)?;
                object.set_holders(holders);
                self.index.insert(object, payload, &placements);
            }
            Record::Drop(id) => drop(self.index.remove(id)),
            Record::Holders(id, holders) => {
                if let Some(entry) = self.index.get(id) {
                    entry.object.set_holders(holders);
                }
            }
            Record::Layouts(layouts) => self.layouts = Some(layouts),
            Record::Epoch(epoch, last) => drop(self.lineage.insert(epoch, last)),
            Record::Path(node, path) => {
                let newest = || cluster.keyring().live.last().map(|layout| layout.id());
                if let Some(layout) = self.layouts.as_ref().map(|it| it.current).or_else(newest) {
                    paths::apply(&mut self.places, node, &path, layout);
                }
            }
        }
        Ok(())
    }
}

/// The handle of an object whose size was read from a node.
pub fn handle(cluster: &Cluster, id: ObjectId, stripes: u64) -> Result<Arc<Object>, Error> {
    let stripe_bytes =
        cluster.layout(id.layout).map_or(BLOCK_BYTES as u64, |layout| layout.stripe_bytes());
    if stripes <= MAX_OBJECT_BYTES / stripe_bytes {
        let object = cluster.object(id, stripes);
        if object.stripes == stripes {
            return Ok(object);
        }
    }
    Err(Error::Malformed("an object has an impossible size".into()))
}

/// The entries of one link of the chain.
pub fn read_link(
    cluster: &Cluster,
    object: &Object,
    link: &Link,
) -> Result<Vec<u8>, shares::Error> {
    let size = link.stripes * cluster.layout(link.id.layout)?.stripe_bytes();
    let mut entries = vec![0; link.len.min(size + 1) as usize];
    get::range(cluster, object, link.offset, &mut entries)?;
    Ok(entries)
}

/// The same for a caller that does not keep the link's handle.
pub fn entries_of(cluster: &Cluster, link: &Link) -> Result<Vec<u8>, Error> {
    let object = handle(cluster, link.id, link.stripes)?;
    Ok(read_link(cluster, &object, link)?)
}

/// Gives `take` the log's own records of the state that has this commit, and returns its root.
pub fn for_each_record(
    cluster: &Cluster,
    commit: &[u8],
    mut take: impl FnMut(Record) -> Result<(), Error>,
) -> Result<Root, Error> {
    let (root, own_entries) = Root::parse(commit)?;
    let chain = root.chain.iter().map(|link| entries_of(cluster, link));
    for run in chain.chain([Ok(own_entries.to_vec())]) {
        let mut entries = &run?[..];
        while !entries.is_empty() {
            if let JournalEntry::Log(record) = format::next_entry(&mut entries)? {
                take(record)?;
            }
        }
    }
    Ok(root)
}
