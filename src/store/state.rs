//! The parts of the log that change together, behind its one lock.
//!
//! Each part owns its data. What is here keeps two or more of them in step.

use std::sync::Arc;

use super::buffer::dirty::WriteBuffer;
use super::commit::changes::Changes;
use super::commit::earlier::Earlier;
use super::commit::size::MetadataSize;
use super::error::Error;
use super::format::{ObjectRecord, Record, Root};
use super::index::layouts::Layouts;
use super::index::paths;
use super::index::span::Placement;
use super::index::table::Index;
use super::space::budget::Budget;
use super::space::reserve::{self, Load, Need, Reserve};
use super::writer::authority::WriteAuthority;
use crate::shares::{Cluster, Entropy, Kind, LayoutId, Object, ObjectId, Places};

const METADATA_PARTS: u64 = 16;

pub struct State {
    pub buffer: WriteBuffer,
    pub index: Index,
    pub layouts: Layouts,
    pub changes: Changes,
    pub metadata: MetadataSize,
    pub earlier: Earlier,
    pub authority: WriteAuthority,
    pub budget: Budget,
    /// The commit that this state was read from, if its writer died before all nodes had it.
    pub unfinished: Option<ObjectId>,
}

impl State {
    /// A log that holds nothing, and whose nodes are not measured yet.
    pub fn empty(layouts: Layouts, authority: WriteAuthority) -> Self {
        Self {
            buffer: WriteBuffer::default(),
            index: Index::default(),
            changes: Changes::default(),
            metadata: MetadataSize::default(),
            earlier: Earlier::default(),
            budget: Budget::unknown(layouts.writing()),
            unfinished: None,
            layouts,
            authority,
        }
    }

    /// Fails if changes are refused just now.
    pub fn check_writable(&self) -> Result<(), Error> {
        self.authority.epoch()?;
        Ok(self.budget.quorum()?)
    }

    /// An id that has never been used, in the layout of new objects.
    pub fn new_id(&mut self, kind: Kind, entropy: &dyn Entropy) -> Result<ObjectId, Error> {
        let layout = self.layouts.writing();
        let salt = if layout.design.encrypts() { Some(entropy.salt()?) } else { None };
        self.authority.new_id(kind, layout.id(), salt)
    }

    /// The memory and the space that data and records need which are not stored yet.
    pub fn dirty_bytes(&self) -> u64 {
        self.buffer.dirty_bytes() + self.changes.upper_bytes()
    }

    pub fn load(&self) -> Load {
        let size = &self.metadata;
        let (objects, placements) = (self.index.entries().len(), self.index.placement_count());
        let own = reserve::own_image_bytes(size.preamble, objects as u64, placements as u64);
        Load {
            data: self.buffer.dirty_bytes(),
            records: self.changes.upper_bytes() + self.changes.own_bytes() + size.unwritten,
            last_commit: size.last_commit,
            links: size.links,
            image: size.image + own,
            checkpoint: size.checkpoint,
        }
    }

    pub fn reserve(&self) -> Reserve {
        Reserve::new(&self.layouts.writing().code, self.budget.object_bytes(), self.load())
    }

    /// By the last measure.
    pub fn has_room_for(&self, need: Need) -> bool {
        let (reserve, free) = (self.reserve(), self.budget.free());
        reserve.admits(need, free)
            || (self.budget.is_exhausted && reserve.admits_as_last_resort(need, free))
    }

    /// Enters an object that a quorum has synced, in the index and in the journal.
    pub fn install(&mut self, object: Arc<Object>, payload: u64, placements: Vec<Placement>) {
        let record = ObjectRecord {
            id: object.id,
            stripes: object.stripes,
            holders: object.holders(),
            payload,
            placements,
        };
        self.index.insert(object, payload, &record.placements);
        self.changes.record(&Record::Object(record));
    }

    /// The same for an object that holds nothing but these placements.
    pub fn install_packed(&mut self, object: Arc<Object>, placements: Vec<Placement>) {
        let payload = placements.iter().map(|placement| placement.span.len).sum();
        self.install(object, payload, placements);
    }

    /// The same for a commit, which also holds a part of the chain.
    pub fn install_commit(&mut self, object: Arc<Object>, root: &Root, payload: u64) {
        let id = object.id;
        let mut placements = Vec::new();
        if root.inline.len > 0 {
            placements.push(Placement { span: root.inline, offset: 0 });
        }
        self.install(object, payload, placements);
        self.index.set_in_chain(id, true);
        self.metadata.last_commit = root.inline.len + root.journal_len;
    }

    pub fn record_holders(&mut self, object: &Object) {
        if self.index.get(object.id).is_some() {
            self.changes.record(&Record::Holders(object.id, object.holders()));
        }
    }

    pub fn record_layouts(&mut self) {
        self.changes.record(&Record::Layouts(self.layouts.record().clone()));
    }

    /// Changes the places of the nodes, in the cluster and in the journal. `change` is told the
    /// current layout.
    pub fn change_places(&mut self, cluster: &Cluster, change: impl FnOnce(&mut Places, LayoutId)) {
        let mut places = cluster.places();
        change(&mut places, self.layouts.current());
        paths::records(&places).iter().for_each(|record| self.changes.record(record));
        cluster.set_places(places);
    }

    /// The size of a part of a checkpoint, and of a run of the journal. Every commit lists them
    /// all, so they grow with the metadata, even where objects of data must be small.
    pub fn metadata_bytes(&self) -> u64 {
        let part = (self.metadata.checkpoint + self.metadata.journal) / METADATA_PARTS;
        part.min(self.budget.largest_bytes).max(self.budget.object_bytes())
    }

    /// The records that rebuild the log's own part of the state, other than the index.
    pub fn preamble(&self, cluster: &Cluster) -> Vec<Record> {
        let mut records = vec![Record::Layouts(self.layouts.record().clone())];
        records.extend(self.authority.lineage().records());
        records.extend(paths::records(&cluster.places()));
        records
    }
}
