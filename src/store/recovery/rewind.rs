//! Opening an earlier state on purpose, and making it the current one.
//!
//! None of the checks that keep the past from being served apply here: a person has asked for it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::history::{self, Head, commits};
use super::replay::{self, Replayed};
use crate::node::Site;
use crate::shares::{Cluster, Keyring, Object, ObjectId, Slots, survey, unlock};
use crate::store::env::{Env, Options, Rewind};
use crate::store::error::Error;
use crate::store::format::{Link, Root};
use crate::store::index::span::{Placement, Span};
use crate::store::index::table::{Index, Indexed};
use crate::store::state::State;
use crate::store::writer::authority::Mode;
use crate::store::writer::epoch;

/// After a rewind, serials go on so far above all that the nodes show. A node that was absent may
/// hold later objects, whose floors must not speak against the new history when it returns.
const SERIAL_GAP: u64 = 1 << 32;

/// Whether the state's metadata can be read. Most states share their links, so `readable` remembers
/// each that was tried.
fn opens(
    cluster: &Cluster,
    head: &Head,
    readable: &mut BTreeMap<ObjectId, bool>,
) -> Result<bool, Error> {
    let (root, _) = Root::parse(&head.data)?;
    let reads = |link: &Link| {
        *readable.entry(link.id).or_insert_with(|| replay::entries_of(cluster, link).is_ok())
    };
    Ok(cluster.layout(root.layout).is_ok() && root.chain.iter().all(reads))
}

/// The commit of the state that was asked for. With `salvage`, a damaged one does if no other will.
pub fn choose(cluster: &Cluster, rewind: Rewind, salvage: bool) -> Result<Head, Error> {
    let mut readable = BTreeMap::new();
    let mut damaged = None;
    let is_wanted = |id: &ObjectId| rewind == Rewind::Newest || rewind == Rewind::To(id.serial);
    for head in commits(cluster).filter(is_wanted).filter_map(|id| history::decode(cluster, id)) {
        if opens(cluster, &head, &mut readable)? {
            return Ok(head);
        }
        damaged = damaged.or(Some(head));
    }
    damaged.filter(|_| salvage).ok_or_else(|| match rewind {
        Rewind::Newest => Error::NoState { notes: unlock::absence_notes(cluster) },
        Rewind::To(serial) => Error::NoSuchState(serial),
    })
}

/// Fences the nodes above every writer that they show a trace of.
pub fn fence_above_all(cluster: &Cluster, head: &Head, writer: u64) -> Result<Mode, Error> {
    let layouts = head.layouts_to_fence()?;
    let newest = history::listed(cluster, |_| true).last().map_or(0, |id| id.epoch.number);
    Ok(Mode::Fenced(epoch::acquire(cluster, writer, newest, &layouts)?))
}

/// Has the next commit say that all which came after the loaded state is given up. Those commits
/// then count as part of this history, so that a node which still has them is stale, and no fork.
/// `opened` has the layouts that the headers describe.
pub fn abandon_later(cluster: &Cluster, state: &mut State, head: ObjectId, opened: &Keyring) {
    let later = history::listed(cluster, |id| id.epoch >= head.epoch || id.serial > head.serial);
    let newest = later.iter().map(|id| id.serial.max(id.floor)).max().unwrap_or(head.serial);
    let record = state.authority.rewind(head.epoch, newest + SERIAL_GAP);
    state.changes.record(&record);
    // A reshape that began later is given up too, and its key lets a sweep remove its files.
    let mut keyring = Keyring::clone(&cluster.keyring());
    for layout in &opened.live {
        if keyring.key(layout.id()).is_none() {
            keyring.retired.insert(layout.id(), layout.key.clone());
            state.layouts.abandon(layout);
            state.record_layouts();
        }
    }
    cluster.set_keyring(keyring);
}

/// Whether enough nodes list a whole file of the object. Its bytes may still be flawed.
fn is_listed(cluster: &Cluster, object: &Object) -> bool {
    cluster.layout(object.id.layout).is_ok_and(|layout| {
        layout.decodes(cluster.node_map(&layout).reaching(object, object.stripes))
    })
}

/// The map from addresses to objects, as it was in an earlier state.
fn index_of(cluster: &Cluster, commit: ObjectId) -> Option<Index> {
    let head = history::decode(cluster, commit)?;
    let mut replayed = Replayed::default();
    let take = |record| replayed.apply(cluster, record);
    let root = replay::for_each_record(cluster, &head.data, take).ok()?;
    let inline = Placement { span: root.inline, offset: 0 };
    replayed.index.insert(head.object.clone(), root.inline.len, &[inline]);
    Some(replayed.index)
}

fn unlisted<'a>(cluster: &'a Cluster, index: &'a Index) -> impl Iterator<Item = &'a Indexed> {
    index.entries().filter(|entry| !is_listed(cluster, &entry.object))
}

/// Data may have moved into objects that are now lost, while an earlier state still keeps the ones
/// that it came from. An address never changes its bytes, so those are taken back. `head` is the
/// serial of the state.
pub fn take_back_moved_data(cluster: &Cluster, state: &mut State, head: u64) {
    let holders: Vec<(Arc<Object>, Slots)> =
        state.index.entries().map(|it| (it.object.clone(), it.object.holders())).collect();
    // The states that a rewind gave up have used the same addresses for other bytes.
    let serials = head.saturating_sub(SERIAL_GAP / 2)..head;
    let mut earlier: Vec<ObjectId> = commits(cluster).collect();
    earlier.retain(|id| {
        serials.contains(&id.serial) && state.authority.lineage().includes((*id).into())
    });
    for commit in earlier {
        let lost: Vec<Placement> =
            unlisted(cluster, &state.index).flat_map(|it| state.index.placements(it)).collect();
        if lost.is_empty() {
            break;
        }
        let Some(index) = index_of(cluster, commit) else { continue };
        let mut found: BTreeMap<ObjectId, (Arc<Object>, Vec<Placement>)> = BTreeMap::new();
        for (object, placement) in lost.iter().flat_map(|it| index.locate(it.span.range())) {
            let (_, placements) = found.entry(object.id).or_insert((object.clone(), Vec::new()));
            placements.push(placement);
        }
        for (object, placements) in found.into_values() {
            if is_listed(cluster, &object) {
                add_placements(state, object, placements);
            }
        }
    }
    // Replaying the earlier states has set them back.
    for (object, holders) in holders {
        object.set_holders(holders);
    }
}

fn add_placements(state: &mut State, object: Arc<Object>, mut placements: Vec<Placement>) {
    let id = object.id;
    let in_chain = state.index.is_in_chain(id);
    if let Some(known) = state.index.get(id) {
        placements.extend(state.index.placements(known));
    }
    state.install_packed(object, placements);
    state.index.set_in_chain(id, in_chain);
}

/// The serials of the states whose metadata these nodes can give, newest first. It writes nothing.
pub fn stored_states(env: &Env, sites: &[Site]) -> Result<Vec<u64>, Error> {
    let cluster = env.cluster(sites, &Options::default())?;
    unlock::open_layouts(&cluster)?;
    survey::all(&cluster, cluster.deadline);
    let mut readable = BTreeMap::new();
    let mut serials = Vec::new();
    for head in commits(&cluster).filter_map(|id| history::decode(&cluster, id)) {
        if !serials.contains(&head.object.id.serial) && opens(&cluster, &head, &mut readable)? {
            serials.push(head.object.id.serial);
        }
    }
    if serials.is_empty() {
        return Err(Error::NoState { notes: unlock::absence_notes(&cluster) });
    }
    Ok(serials)
}

/// The live data of which too few nodes list a file, in address order. No share is read.
pub fn unlisted_data(cluster: &Cluster, index: &Index) -> Vec<Span> {
    let placements = unlisted(cluster, index).flat_map(|entry| index.live_placements(entry.id()));
    let mut spans: Vec<Span> = placements.map(|placement| placement.span).collect();
    spans.sort_unstable();
    spans
}
