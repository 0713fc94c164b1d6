//! All that the log keeps in memory about the volume, behind one lock.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::earlier::Earlier;
use super::format::{
    Journal, Layouts, MAX_ADDRESS, MAX_OBJECT_BYTES, ObjectRecord, Placement, Record, Stamp,
};
use super::history::Lineage;
use super::space::Budget;
use super::table::Table;
use super::{Error, NodeId, Span, StateId, Store};
use crate::shares::{self, BLOCK_BYTES, Ballot, Buffer, Cluster, Kind, Layout, Object, ObjectId};

#[derive(Clone)]
pub enum Mode {
    /// It wants to write, but has no turn yet, for this reason.
    Waiting(Error),
    /// Its claim is on a quorum. Nothing may be deleted before its first commit is acknowledged.
    Claimed(Ballot),
    Writing(Ballot),
    /// For good.
    Stopped(Error),
}

/// What the checkpoint and the journal hold of the log's own.
#[derive(Default)]
pub struct Ledger {
    pub table: Table,
    pub layouts: Option<Layouts>,
    pub lineage: Lineage,
    pub paths: BTreeMap<NodeId, Vec<u8>>,
}

/// Appended data that is in no object yet. Its first address is a multiple of the block size.
pub struct Dirty<B> {
    pub bytes: B,
    pub span: Span,
    /// The span less padding.
    pub payload: u64,
}

pub struct Sealed {
    pub dirty: Dirty<Arc<Buffer>>,
    /// Someone is storing it.
    pub taken: bool,
}

pub struct State {
    pub mode: Mode,
    pub table: Table,
    pub layouts: Layouts,
    pub lineage: Lineage,
    pub earlier: Earlier,
    pub opened_at: StateId,
    /// The layout of new objects. It follows `layouts.current` once a commit has announced that.
    pub layout: Arc<Layout>,
    pub next_serial: u64,
    pub acknowledged: Stamp,
    pub next_address: u64,
    pub open: Option<Dirty<Buffer>>,
    pub sealed: BTreeMap<u64, Sealed>,
    /// Whole objects that are being encoded or stored.
    pub in_flight: usize,
    /// The last attempt to store failed, so threads wait for a change instead of trying again.
    pub stalled: bool,
    /// Records of the layer above since the last commit's cut.
    pub journal: Journal,
    /// The log's own records that no commit has taken yet.
    pub changes: Journal,
    /// Counts changes that want a commit.
    pub version: u64,
    pub committed_version: u64,
    /// The nodes may hold part of a commit that is newer than the acknowledged one. Were the nodes
    /// that lack it lost, nothing would show that it failed, so another must follow it.
    pub commit_failed: bool,
    /// When the first change after the last cut was made.
    pub dirty_since: Option<Duration>,
    pub last_edit: Duration,
    /// The version that the last edit made. Later ones are the work of upkeep.
    pub edited_version: u64,
    pub checkpoint_bytes: u64,
    /// What the layer above took its image to need then, if this process wrote the checkpoint.
    pub image_at_checkpoint: Option<u64>,
    /// Of the journal since that checkpoint.
    pub journal_bytes: u64,
    /// Counts the times that a node joined.
    pub membership_version: u64,
    pub budget: Budget,
    pub last_scrub: Option<u64>,
    pub warnings: Vec<String>,
    /// The background threads are to end.
    pub stopping: bool,
    /// The thread that commits in time sleeps until it is told of a change.
    pub timer_is_off: bool,
}

impl Ledger {
    /// Tells the cluster where each node was last written to.
    pub fn hand_over_places(&self, cluster: &Cluster) {
        for (node, path) in &self.paths {
            cluster.set_place(*node, Path::new(OsStr::from_bytes(path)));
        }
    }

    /// Replays one record, which is trusted no further than it has to be.
    pub fn apply(&mut self, cluster: &Cluster, record: Record) -> Result<(), Error> {
        match record {
            Record::Object(ObjectRecord { id, stripes, holders, payload, placements }) => {
                let sane = |it: &Placement| {
                    it.span.end() < MAX_ADDRESS
                        && it.offset.saturating_add(it.span.len) <= MAX_OBJECT_BYTES
                };
                if payload > MAX_OBJECT_BYTES || !placements.iter().all(sane) {
                    return Err(Error::Malformed("an object is out of range".into()));
                }
                let object = handle(cluster, id, stripes)?;
                object.set_holders(holders);
                self.table.insert(object, payload, &placements);
            }
            Record::Drop(id) => drop(self.table.remove(id)),
            Record::Holders(id, holders) => {
                self.table.get(id).into_iter().for_each(|entry| entry.object.set_holders(holders))
            }
            Record::Layouts(layouts) => self.layouts = Some(layouts),
            Record::Turn(ballot, last) => drop(self.lineage.insert(ballot, last)),
            Record::Path(node, path) => drop(self.paths.insert(node, path)),
        }
        Ok(())
    }
}

/// The handle of an object that stored bytes speak of.
pub fn handle(cluster: &Cluster, id: ObjectId, stripes: u64) -> Result<Arc<Object>, Error> {
    let stripe_bytes =
        cluster.layout(id.layout).map_or(BLOCK_BYTES as u64, |layout| layout.stripe_bytes());
    let object = (stripes <= MAX_OBJECT_BYTES / stripe_bytes).then(|| cluster.object(id, stripes));
    object
        .filter(|object| object.stripes == stripes)
        .ok_or_else(|| Error::Malformed("an object has an impossible size".into()))
}

impl State {
    pub fn new(mode: Mode, ledger: Ledger, layouts: Layouts, layout: Arc<Layout>) -> Self {
        let Ledger { table, lineage, .. } = ledger;
        Self {
            budget: Budget::unknown(&layout),
            mode,
            table,
            layouts,
            lineage,
            earlier: Earlier::default(),
            opened_at: StateId::default(),
            layout,
            next_serial: 1,
            acknowledged: Stamp::NONE,
            next_address: 0,
            open: None,
            sealed: Default::default(),
            in_flight: 0,
            stalled: false,
            journal: Journal::default(),
            changes: Journal::default(),
            version: 0,
            committed_version: 0,
            commit_failed: false,
            dirty_since: None,
            last_edit: Duration::ZERO,
            edited_version: 0,
            checkpoint_bytes: 0,
            image_at_checkpoint: None,
            journal_bytes: 0,
            membership_version: 0,
            last_scrub: None,
            warnings: Vec::new(),
            stopping: false,
            timer_is_off: false,
        }
    }

    /// The ballot to write with, or why there is none.
    pub fn ballot(&self) -> Result<Ballot, Error> {
        match &self.mode {
            Mode::Claimed(ballot) | Mode::Writing(ballot) => Ok(*ballot),
            Mode::Waiting(error) | Mode::Stopped(error) => Err(error.clone()),
        }
    }

    pub fn set_mode(&mut self, mode: Mode) {
        if !matches!(self.mode, Mode::Stopped(_)) {
            self.mode = mode;
        }
    }

    /// An id that has never been used.
    pub fn new_id(&mut self, kind: Kind) -> Result<ObjectId, Error> {
        let (ballot, serial) = (self.ballot()?, self.next_serial);
        self.next_serial += 1;
        Ok(ObjectId {
            ballot,
            serial,
            floor: self.acknowledged.serial,
            kind,
            layout: self.layout.id(),
        })
    }

    /// The memory and the space that data and records need which are not stored yet.
    pub fn dirty_bytes(&self) -> u64 {
        let sealed: u64 = self.sealed.values().map(|sealed| sealed.dirty.span.len).sum();
        sealed + self.open.as_ref().map_or(0, |open| open.span.len) + self.journal.len()
    }

    pub fn seal(&mut self) {
        if let Some(Dirty { bytes, span, payload }) = self.open.take() {
            self.sealed.insert(
                span.start.0,
                Sealed { dirty: Dirty { bytes: Arc::new(bytes), span, payload }, taken: false },
            );
            self.next_address = span.end().next_multiple_of(BLOCK_BYTES as u64);
        }
    }

    /// Enters an object that a quorum has synced.
    pub fn install(&mut self, object: Arc<Object>, payload: u64, placements: Vec<Placement>) {
        let (id, stripes, holders) = (object.id, object.stripes, object.holders());
        self.table.insert(object, payload, &placements);
        self.changes.push(&Record::Object(ObjectRecord {
            id,
            stripes,
            holders,
            payload,
            placements,
        }));
    }

    pub fn record_holders(&mut self, object: &Object) {
        if self.table.get(object.id).is_some() {
            self.changes.push(&Record::Holders(object.id, object.holders()));
        }
    }

    pub fn record_layouts(&mut self) {
        self.changes.push(&Record::Layouts(self.layouts.clone()));
    }

    /// The records that rebuild the log's own part of the state.
    pub fn image(&self, cluster: &Cluster) -> Vec<Record> {
        let turns = self.lineage.turns().map(|(ballot, last)| Record::Turn(ballot, last));
        let places = cluster.places().into_iter();
        let paths =
            places.map(|(node, path)| Record::Path(node, path.as_os_str().as_bytes().into()));
        let objects = self.table.entries().map(|entry| Record::Object(self.table.record(entry)));
        [Record::Layouts(self.layouts.clone())]
            .into_iter()
            .chain(turns)
            .chain(paths)
            .chain(objects)
            .collect()
    }
}

impl Store {
    pub(super) fn now(&self) -> Duration {
        self.env.runtime.now()
    }

    /// Notes a change that the next commit must hold, and that should have one soon.
    pub(super) fn mark_dirty(&self, state: &mut State) {
        state.version += 1;
        self.start_timer(state);
    }

    /// Sees to it that a commit is tried within its delay.
    pub(super) fn start_timer(&self, state: &mut State) {
        state.dirty_since.get_or_insert_with(|| self.now());
        if std::mem::take(&mut state.timer_is_off) {
            self.alarm.notify_all();
        }
    }

    /// Ends writing for good.
    pub(super) fn stop(&self, cause: Error) {
        let mut state = self.state.lock();
        if !matches!(state.mode, Mode::Stopped(_)) && !matches!(cause, Error::Closed) {
            log::error!("{cause}");
        }
        state.set_mode(Mode::Stopped(cause));
        self.changed.notify_all();
    }

    /// Passes on the outcome of a write to the nodes, after drawing its consequences.
    pub(super) fn account<T>(&self, outcome: Result<T, shares::Error>) -> Result<T, Error> {
        if let Err(cause @ (shares::Error::Overtaken | shares::Error::Entropy { .. })) = &outcome {
            self.stop(cause.clone().into());
        }
        self.state.lock().stalled = outcome.is_err();
        self.reckon();
        self.cluster.attention.ring();
        Ok(outcome?)
    }

    /// After a panic the state in memory cannot be trusted, so nothing is committed any more.
    pub fn poison(&self) {
        self.stop(Error::Panicked);
    }

    pub fn env(&self) -> &super::Env {
        &self.env
    }

    /// What the user should hear after opening, such as that an unfinished commit was dropped.
    pub fn warnings(&self) -> Vec<String> {
        self.state.lock().warnings.clone()
    }
}

#[cfg(test)]
impl Store {
    /// Whether a commit of this process has been acknowledged, and it is still the writer.
    pub fn has_turn(&self) -> bool {
        matches!(self.state.lock().mode, Mode::Writing(_))
    }

    /// How many objects the nodes are meant to hold for the current state.
    pub fn object_count(&self) -> usize {
        self.committer.lock().doomed.len() + self.state.lock().table.entries().len()
    }

    /// The serials of the objects that they hold for earlier states.
    pub fn kept_serials(&self) -> Vec<u64> {
        self.state.lock().earlier.serials()
    }
}
