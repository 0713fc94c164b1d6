//! Keeping earlier states while the volume is in use: when a node falls behind or has caught up,
//! and when space is worth more. `earlier.rs` does the bookkeeping.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::earlier::Kept;
use crate::shares::{BLOCK_BYTES, Cluster, Kind, NodeId, Object, ObjectId};
use crate::store::format::Trailer;
use crate::store::index::table::{Index, Indexed};
use crate::store::log::Log;
use crate::store::report::EarlierStates;
use crate::store::state::State;

/// Recent states get one part in this many of the volume's space.
const SPACE_PER_ALLOWANCE: u64 = 100;
/// An anchor that holds little more than its own commits is worth more than its space.
const LEAST_GAIN_BYTES: u64 = 32 * BLOCK_BYTES as u64;

/// Takes over the earlier states of a volume that was just loaded. Nothing tells since when a node
/// that lacks part of the current state has been behind, so all that is left is kept for it.
/// What was written after `head`, the state's commit, is part of no earlier state.
pub fn adopt(cluster: &Cluster, state: &mut State, head: ObjectId, trailer: &Trailer) {
    let keyring = cluster.keyring();
    state.earlier.keep_only_for(|node| keyring.has_node(node));
    for node in lacking_nodes(cluster, &state.index) {
        state.earlier.fall_behind(node);
    }
    let mut found: BTreeMap<ObjectId, u64> = BTreeMap::new();
    for member in cluster.members() {
        let member = member.state();
        for id in member.inventory().objects().filter(|id| *id < head) {
            if state.index.get(id).is_none() && keyring.layout(id.layout).is_some() {
                let bytes = found.entry(id).or_default();
                *bytes = member.inventory().stored_bytes(id).clamp(*bytes, u32::MAX.into());
            }
        }
    }
    // These handles only keep files from being deleted, so their number of stripes is of no use.
    let keep = |(id, node_bytes)| Kept { object: cluster.object(id, 0), node_bytes };
    state.earlier.adopt(trailer, found.into_iter().map(keep));
}

/// The nodes that lack something of the current state which the others could give them.
fn lacking_nodes(cluster: &Cluster, index: &Index) -> Vec<NodeId> {
    let mut lacking = Vec::new();
    for layout in &cluster.keyring().live {
        let nodes = cluster.node_map(layout);
        let mut whole = nodes.select(|_| true);
        let all_present = whole == layout.all();
        for entry in index.entries_in(layout.id()).filter(|entry| entry.is_needed()) {
            let holding = nodes.holding(&entry.object);
            let is_lost = all_present && !layout.decodes(holding - entry.object.flawed());
            if !is_lost {
                whole = whole & holding;
            }
        }
        lacking.extend((layout.all() - whole).iter().map(|slot| layout.nodes()[slot]));
    }
    lacking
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
    let metadata = keep(log.cluster(), dropped).filter(|kept| kept.object.id.kind != Kind::Data);
    state.earlier.advance(metadata, state.tenure.next_serial(), log.wall_seconds(), allowance)
}

fn data_per_node_byte(state: &State) -> u64 {
    state.layouts.writing().code.k_d() as u64
}

/// The nodes that were behind, and now take writes and lack nothing.
pub fn caught_up(log: &Log) -> Vec<NodeId> {
    let state = log.lock();
    let mut nodes: Vec<NodeId> = state.earlier.behind().iter().map(|(node, _)| *node).collect();
    nodes.retain(|node| log.cluster().write_set().iter().any(|it| it.id() == Some(*node)));
    if !nodes.is_empty() {
        let lacking = lacking_nodes(log.cluster(), &state.index);
        nodes.retain(|node| !lacking.contains(node));
    }
    nodes
}

/// Gives up earlier states because space is short, the recent ones first. Says whether that
/// frees anything, or lets the cleaner do so.
pub fn give_up(log: &Log) -> bool {
    let state = &mut *log.lock();
    if log.cluster().is_on_hold() {
        return false;
    }
    if state.earlier.end_recent() {
        return true;
    }
    let anchored = state.index.entries().filter(|entry| state.earlier.is_anchored(entry.id()));
    let dead: u64 = anchored.filter(|entry| !entry.in_chain).map(Indexed::dead).sum();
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
