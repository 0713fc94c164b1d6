//! Opening an earlier state on purpose, and making it the current one.
//!
//! None of the checks that keep the past from being served apply here: a person has asked for it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::format::{Link, Placement, Retired, Root};
use super::history::{self, Head};
use super::load::{self, SkipRecords, replay_entries};
use super::state::{Ledger, Mode, State, handle};
use super::table::Table;
use super::turn::claim_turn;
use super::{Env, Error, Options, Site, Span, StateId, Store};
use crate::shares::{Cluster, Keyring, Kind, Object, ObjectId, Slots};

/// After a rewind, serials go on so far above all that the nodes show. A node that was absent may
/// hold later objects, whose floors must not speak against the new history when it returns.
const SERIAL_GAP: u64 = 1 << 32;

/// Which stored state to open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rewind {
    /// The newest whose metadata can be read.
    Newest,
    /// The one whose commit has this serial.
    To(u64),
}

fn commits(cluster: &Cluster) -> impl Iterator<Item = ObjectId> {
    history::listed(cluster, |id| id.kind == Kind::Commit).into_iter().rev()
}

fn read_link(cluster: &Cluster, link: &Link) -> Result<Vec<u8>, Error> {
    let object = handle(cluster, link.id, link.stripes)?;
    Ok(load::read_link(cluster, &object, link)?)
}

/// Tells the states whose metadata can be read. Most share their links, so each is read once.
struct Probe<'a> {
    cluster: &'a Cluster,
    readable: BTreeMap<ObjectId, bool>,
}

impl<'a> Probe<'a> {
    fn new(cluster: &'a Cluster) -> Self {
        Self { cluster, readable: BTreeMap::new() }
    }

    fn opens(&mut self, head: &Head) -> Result<bool, Error> {
        let (root, _) = Root::parse(&head.data)?;
        let mut reads = |link: &Link| {
            *self.readable.entry(link.id).or_insert_with(|| read_link(self.cluster, link).is_ok())
        };
        Ok(self.cluster.layout(root.layout).is_ok() && root.chain.iter().all(&mut reads))
    }
}

/// The commit of the state that was asked for. With `salvage`, a damaged one does if no other will.
pub(super) fn choose(cluster: &Cluster, rewind: Rewind, salvage: bool) -> Result<Head, Error> {
    let (mut probe, mut damaged) = (Probe::new(cluster), None);
    let is_wanted = |id: &ObjectId| rewind == Rewind::Newest || rewind == Rewind::To(id.serial);
    for head in commits(cluster).filter(is_wanted).filter_map(|id| history::decode(cluster, id)) {
        if probe.opens(&head)? {
            return Ok(head);
        }
        damaged = damaged.or(Some(head));
    }
    damaged.filter(|_| salvage).ok_or_else(|| match rewind {
        Rewind::Newest => Error::NoState { notes: cluster.absence_notes() },
        Rewind::To(serial) => Error::NoSuchState(serial),
    })
}

/// Claims the nodes above every writer that they show a trace of.
pub(super) fn claim(cluster: &Cluster, head: &Head, writer: u64) -> Result<Mode, Error> {
    let (root, _) = Root::parse(&head.data)?;
    root.check_writable()?;
    let newest = history::listed(cluster, |_| true).last().map_or(0, |id| id.ballot.epoch);
    Ok(Mode::Claimed(claim_turn(cluster, writer, newest, &[head.object.id.layout, root.layout])?))
}

/// Has the next commit say that all which came after the loaded state is given up. Those commits
/// then count as part of this history, so that a node which still has them is stale, and no fork.
/// `opened` has the layouts that the headers describe.
pub(super) fn abandon_later(
    cluster: &Cluster,
    state: &mut State,
    head: ObjectId,
    opened: &Keyring,
) {
    let later = history::listed(cluster, |id| id.ballot >= head.ballot || id.serial > head.serial);
    let newest = later.iter().map(|id| id.serial.max(id.floor)).max().unwrap_or(head.serial);
    state.next_serial = newest + SERIAL_GAP;
    let record = state.lineage.abandon_from(head.ballot);
    state.changes.push(&record);
    // A reshape that began later is given up too, and its key lets a sweep remove its files.
    let mut keyring = Keyring::clone(&cluster.keyring());
    for layout in &opened.live {
        if keyring.key(layout.id()).is_none() {
            let (id, key) = (layout.id(), layout.key.clone());
            keyring.retired.insert(id, key.clone());
            state.layouts.retired.push(Retired { id, key, unpurged: layout.nodes().to_vec() });
            state.record_layouts();
        }
    }
    cluster.set_keyring(keyring);
}

/// Whether enough nodes list a whole file of the object. Its bytes may still be flawed.
fn is_listed(cluster: &Cluster, object: &Object) -> bool {
    cluster.layout(object.id.layout).is_ok_and(|layout| {
        layout.decodes(cluster.roster(&layout).reaching(object, object.stripes))
    })
}

/// The map from addresses to objects, as it was in an earlier state.
fn table_of(cluster: &Cluster, head: &Head) -> Result<Table, Error> {
    let (root, own_entries) = Root::parse(&head.data)?;
    let mut ledger = Ledger::default();
    for link in &root.chain {
        replay_entries(cluster, &mut ledger, &read_link(cluster, link)?, &mut SkipRecords)?;
    }
    replay_entries(cluster, &mut ledger, own_entries, &mut SkipRecords)?;
    let inline = Placement { span: root.inline, offset: 0 };
    ledger.table.insert(head.object.clone(), root.inline.len, &[inline]);
    Ok(ledger.table)
}

/// Data may have moved into objects that are now lost, while an earlier state still keeps the ones
/// that it came from. An address never changes its bytes, so those are taken back.
pub(super) fn take_back_moved_data(cluster: &Cluster, state: &mut State) {
    let holders: Vec<(Arc<Object>, Slots)> =
        state.table.entries().map(|it| (it.object.clone(), it.object.holders())).collect();
    // The states that a rewind gave up have used the same addresses for other bytes.
    let head = state.opened_at.serial;
    let serials = head.saturating_sub(SERIAL_GAP / 2)..head;
    let mut earlier: Vec<ObjectId> = commits(cluster).collect();
    earlier.retain(|id| serials.contains(&id.serial) && state.lineage.includes((*id).into()));
    for id in earlier {
        let lost = state.table.entries().filter(|entry| !is_listed(cluster, &entry.object));
        let lost: Vec<Placement> = lost.flat_map(|it| state.table.record(it).placements).collect();
        if lost.is_empty() {
            break;
        }
        let table = history::decode(cluster, id).and_then(|head| table_of(cluster, &head).ok());
        let mut found: BTreeMap<ObjectId, (Arc<Object>, Vec<Placement>)> = BTreeMap::new();
        for table in table.iter() {
            for (object, placement) in lost.iter().flat_map(|it| table.locate(it.span.range())) {
                let (_, placements) =
                    found.entry(object.id).or_insert((object.clone(), Vec::new()));
                placements.push(placement);
            }
        }
        for (object, placements) in found.into_values() {
            if is_listed(cluster, &object) {
                add_placements(state, object, placements);
            }
        }
    }
    // Replaying the earlier states has set them back.
    holders.iter().for_each(|(object, holders)| object.set_holders(*holders));
}

fn add_placements(state: &mut State, object: Arc<Object>, mut placements: Vec<Placement>) {
    let (id, known) = (object.id, state.table.get(object.id));
    let in_chain = known.is_some_and(|entry| entry.in_chain);
    placements.extend(known.into_iter().flat_map(|entry| state.table.record(entry).placements));
    let payload = placements.iter().map(|placement| placement.span.len).sum();
    state.install(object, payload, placements);
    state.table.set_in_chain(id, in_chain);
}

impl Store {
    /// The serials of the states whose metadata these nodes can give, newest first. It writes nothing.
    pub fn stored_states(env: &Env, sites: &[Site]) -> Result<Vec<u64>, Error> {
        let options = Options::default();
        let cluster = env.cluster(sites, &options)?;
        cluster.unlock()?;
        cluster.survey(&cluster.members(), options.deadline);
        let (mut probe, mut serials) = (Probe::new(&cluster), Vec::new());
        for head in commits(&cluster).filter_map(|id| history::decode(&cluster, id)) {
            if !serials.contains(&head.object.id.serial) && probe.opens(&head)? {
                serials.push(head.object.id.serial);
            }
        }
        match serials[..] {
            [] => Err(Error::NoState { notes: cluster.absence_notes() }),
            _ => Ok(serials),
        }
    }

    pub fn opened_at(&self) -> StateId {
        self.state.lock().opened_at
    }

    /// The live data of which too few nodes list a file, in address order. No share is read.
    pub fn unlisted_data(&self) -> Vec<Span> {
        let state = self.state.lock();
        let lost = state.table.entries().filter(|entry| !is_listed(&self.cluster, &entry.object));
        let placements = lost.flat_map(|entry| state.table.live_placements(entry.object.id));
        let mut spans: Vec<Span> = placements.map(|placement| placement.span).collect();
        spans.sort_unstable();
        spans
    }
}
