//! Keeping earlier states while the volume is in use: when a node falls behind or has caught up,
//! and when space is worth more. `earlier.rs` does the bookkeeping.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::earlier::{Kept, Unfound};
use crate::shares::{
    BLOCK_BYTES, Cluster, Kind, Layout, Member, NodeId, Object, ObjectId, Slots, survey,
};
use crate::store::format::Trailer;
use crate::store::log::Log;
use crate::store::report::EarlierStates;
use crate::store::state::State;

/// Recent states get one part in this many of the volume's space.
const SPACE_PER_ALLOWANCE: u64 = 100;
/// An anchor that holds little more than its own commits is worth more than its space.
const LEAST_GAIN_BYTES: u64 = 32 * BLOCK_BYTES as u64;

/// Takes over the earlier states of a volume that was just loaded from the commit `head`. Nothing
/// tells since when a node that lacks part of its metadata has been behind, so all that is left is
/// kept for it.
pub fn adopt(cluster: &Cluster, state: &mut State, head: ObjectId, trailer: &Trailer) {
    let keyring = cluster.keyring();
    state.earlier.keep_only_for(|node| keyring.has_node(node));
    for layout in &keyring.live {
        let nodes = cluster.node_map(layout);
        let chain = state.index.chain().filter(|entry| entry.id().layout == layout.id());
        let kept = chain.map(|entry| (nodes.holding(&entry.object), entry.object.flawed()));
        for node in lacking_nodes(cluster, layout, kept) {
            state.earlier.fall_behind(node);
        }
    }
    state.earlier.expect(head, trailer);
}

/// Gives the objects of those states their handles, once the nodes are listed. Says whether they
/// have them, before which nothing may be swept.
pub fn find_earlier_states(log: &Log) -> bool {
    let cluster = &log.cluster;
    let state = log.lock();
    let Some(Unfound { head, ends }) = state.earlier.unfound().cloned() else { return true };
    let first_unanchored = state.earlier.first_unanchored();
    drop(state);
    if !survey::is_complete(cluster) {
        return false;
    }
    let keyring = cluster.keyring();
    let may_be_needed = |id: &ObjectId| {
        let is_wanted = id.serial < first_unanchored || ends.contains_key(&id.serial);
        is_wanted && *id < head && keyring.layout(id.layout).is_some()
    };
    let mut found: BTreeMap<ObjectId, u64> = BTreeMap::new();
    for member in cluster.members() {
        let member = member.state();
        for id in member.files().objects().filter(may_be_needed) {
            let bytes = found.entry(id).or_default();
            *bytes = member.files().stored_bytes(id).clamp(*bytes, u32::MAX.into());
        }
    }
    for (id, node_bytes) in found {
        let mut state = log.lock();
        if state.index.get(id).is_none() {
            // The handle only keeps files from being deleted, so its number of stripes is of no use.
            state.earlier.adopt(Kept { object: cluster.object(id, 0), node_bytes });
        }
    }
    let mut state = log.lock();
    if let Some(old) = state.layouts.leaving() {
        let is_old = |id: &ObjectId| id.kind == Kind::Commit && id.layout == old && *id < head;
        let last_on = |it: &Arc<Member>| it.state().files().objects().filter(is_old).max();
        if let Some(last) = cluster.members().iter().filter_map(last_on).max() {
            keep_announcement(cluster, &mut state, last);
        }
    }
    state.earlier.end_search();
    true
}

/// Keeps a commit in the layout that is being left, if the nodes that leave with it decode by
/// themselves. A node that stays shows newer files.
pub fn keep_announcement(cluster: &Cluster, state: &mut State, commit: ObjectId) {
    if let [Ok(old), Ok(new)] =
        [commit.layout, state.layouts.current()].map(|id| cluster.layout(id))
        && old.decodes(old.all() - old.slots_of(new.nodes().iter().copied()))
    {
        state.earlier.announcement = Some(cluster.object(commit, 0));
    }
}

/// The nodes that lack something which the others could give them. `objects` has for each the
/// nodes that hold it, and those with flaws in it.
fn lacking_nodes(
    cluster: &Cluster,
    layout: &Layout,
    objects: impl Iterator<Item = (Slots, Slots)>,
) -> Vec<NodeId> {
    let mut whole = cluster.node_map(layout).select(|_| true);
    let all_present = whole == layout.all();
    for (holding, flawed) in objects {
        let is_lost = all_present && !layout.decodes(holding - flawed);
        if !is_lost {
            whole = whole & holding;
        }
    }
    (layout.all() - whole).iter().map(|slot| layout.nodes()[slot]).collect()
}

pub fn keep<'a>(
    cluster: &Cluster,
    objects: &'a [Arc<Object>],
) -> impl Iterator<Item = Kept> + use<'a> {
    let features = cluster.features();
    objects.iter().map(move |object| Kept {
        object: object.clone(),
        node_bytes: object.form(features).total_bytes(),
    })
}

/// The trailer of a commit that drops `dropped`.
pub fn trailer(log: &Log, state: &mut State, dropped: &[Arc<Object>]) -> Trailer {
    let available = state.budget.available();
    let space = state.index.payload().saturating_add(available);
    let allowance = available.min(space / SPACE_PER_ALLOWANCE) / data_per_node_byte(state);
    let metadata = keep(&log.cluster, dropped).filter(|kept| kept.object.id.kind != Kind::Data);
    let serial = state.authority.next_serial();
    let trailer = state.earlier.advance(metadata, serial, log.wall_seconds(), allowance);
    Trailer { scrub: state.changes.bookmark.clone(), ..trailer }
}

fn data_per_node_byte(state: &State) -> u64 {
    state.layouts.writing().code.k_d() as u64
}

/// The nodes that were behind, and now take writes and lack nothing.
pub fn caught_up(log: &Log) -> Vec<NodeId> {
    let cluster = &log.cluster;
    let mut nodes: Vec<NodeId> = log.lock().earlier.behind().iter().map(|it| it.0).collect();
    let known = cluster.members_where(|it| it.takes_writes() && it.state().files().is_complete());
    nodes.retain(|node| known.iter().any(|it| it.id() == Some(*node)));
    if nodes.is_empty() {
        return nodes;
    }
    let census = log.census();
    for layout in &cluster.keyring().live {
        let groups = census.groups_in(layout.id()).map(|(it, _)| (it.holding, it.flawed));
        let lacking = lacking_nodes(cluster, layout, groups);
        nodes.retain(|node| !lacking.contains(node));
    }
    nodes
}

/// Gives up earlier states because space is short, the recent ones first. Says whether that
/// frees anything, or lets the cleaner do so.
pub fn give_up(log: &Log) -> bool {
    let state = &mut *log.lock();
    if log.cluster.is_on_hold() {
        return false;
    }
    if state.earlier.end_recent() {
        return true;
    }
    let waste = state.index.waste();
    let dead = waste.dead_from(0) - waste.dead_from(state.earlier.first_unanchored());
    let gain = dead + state.earlier.anchored_node_bytes() * data_per_node_byte(state);
    let is_given_up = gain > LEAST_GAIN_BYTES && state.earlier.give_up_anchors();
    if is_given_up {
        log::warn!(
            "space is short, so the last state that every node holds is given up. Until the \
             nodes that are behind have caught up, they cannot stand in for a lost one"
        );
    }
    is_given_up
}

pub fn summary(state: &State) -> EarlierStates {
    let behind = state.earlier.behind();
    EarlierStates {
        count: state.earlier.state_count() as u64,
        objects: state.earlier.object_count() as u64,
        bytes: state.earlier.node_bytes().saturating_mul(data_per_node_byte(state)),
        kept_for: behind.iter().filter(|(_, is_kept)| *is_kept).map(|(node, _)| *node).collect(),
        given_up: state.earlier.was_given_up(),
    }
}
