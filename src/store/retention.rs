//! Keeping earlier states while the volume is in use: when a node falls behind or has caught up,
//! and when space is worth more. `earlier.rs` does the bookkeeping.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use super::earlier::Kept;
use super::format::Trailer;
use super::state::State;
use super::{EarlierStates, Error, NodeId, Store};
use crate::shares::{BLOCK_BYTES, Cluster, Kind, Layout, Object, ObjectId, Slots};

/// Recent states get one part in this many of the volume's space.
const SPACE_PER_ALLOWANCE: u64 = 100;

/// Takes over the earlier states of a volume that was just loaded. Nothing tells since when a node
/// that lacks part of the current state has been behind, so all that is left is kept for it.
pub(super) fn adopt(cluster: &Cluster, state: &mut State, trailer: &Trailer) {
    let keyring = cluster.keyring();
    for (node, _) in state.earlier.behind() {
        if !keyring.has_node(node) {
            state.earlier.catch_up(node);
        }
    }
    for node in lacking_nodes(cluster, state) {
        state.earlier.fall_behind(node);
    }
    let mut found: BTreeMap<ObjectId, u64> = BTreeMap::new();
    for member in cluster.members() {
        let member = member.state();
        let is_spare = |id: &ObjectId| state.table.get(*id).is_none();
        for id in member.objects().filter(is_spare).filter(|id| keyring.layout(id.layout).is_some())
        {
            let bytes = found.entry(id).or_default();
            *bytes = member.stored_bytes(id).clamp(*bytes, u32::MAX.into());
        }
    }
    // These handles only keep files from being deleted, so their number of stripes is of no use.
    let keep = |(id, node_bytes)| Kept { object: cluster.object(id, 0), node_bytes };
    state.earlier.adopt(trailer, found.into_iter().map(keep));
}

/// The nodes that lack something of the current state which the others could give them.
fn lacking_nodes(cluster: &Cluster, state: &State) -> Vec<NodeId> {
    let mut nodes = Vec::new();
    for layout in &cluster.keyring().live {
        let roster = cluster.roster(layout);
        let mut whole = roster.select(|_| true);
        let is_complete = whole == layout.all();
        for entry in state.table.entries().filter(|it| it.object.id.layout == layout.id()) {
            let holding = roster.holding(&entry.object);
            let is_lost = is_complete && !layout.decodes(holding - entry.object.flawed());
            if (entry.live > 0 || entry.in_chain) && !is_lost {
                whole = whole & holding;
            }
        }
        nodes.extend((layout.all() - whole).iter().map(|slot| layout.nodes()[slot]));
    }
    nodes
}

impl Store {
    pub(super) fn wall_seconds(&self) -> u64 {
        self.env.wall_time().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs())
    }

    fn keep<'a>(&self, objects: &'a [Arc<Object>]) -> impl Iterator<Item = Kept> + use<'a> {
        let features = self.cluster.features();
        let keep = move |object: &Arc<Object>| Kept {
            object: object.clone(),
            node_bytes: object.form(features).total_bytes(),
        };
        objects.iter().map(keep)
    }

    /// The trailer of a commit that drops `dropped`. It keeps at least `least` earlier states.
    pub(super) fn trailer(
        &self,
        state: &mut State,
        dropped: &[Arc<Object>],
        least: usize,
    ) -> Trailer {
        let available = state.budget.available;
        let space = state.table.payload().saturating_add(available);
        let allowance = available.min(space / SPACE_PER_ALLOWANCE) / state.layout.code.k_d() as u64;
        let metadata = self.keep(dropped).filter(|kept| kept.object.id.kind != Kind::Data);
        state.earlier.advance(metadata, state.next_serial, self.wall_seconds(), allowance, least)
    }

    /// For a commit that was just acknowledged, and has dropped `dropped`.
    pub(super) fn retain(&self, state: &mut State, commit: ObjectId, dropped: &[Arc<Object>]) {
        state.earlier.acknowledge(commit.serial, self.keep(dropped));
    }

    /// Anchors the current state for the nodes that a new object has not reached.
    pub(super) fn note_missed(&self, layout: &Layout, holders: Slots) {
        for slot in (layout.all() - holders).iter() {
            self.state.lock().earlier.fall_behind(layout.nodes()[slot]);
        }
    }

    /// Drops the anchors of the nodes that have caught up.
    pub(super) fn release_anchors(&self) -> Result<(), Error> {
        let level = || {
            let state = self.state.lock();
            let mut nodes: Vec<NodeId> = state.earlier.behind().iter().map(|it| it.0).collect();
            nodes.retain(|node| self.is_claimed(*node));
            if !nodes.is_empty() {
                let lacking = lacking_nodes(&self.cluster, &state);
                nodes.retain(|node| !lacking.contains(node));
            }
            nodes
        };
        if level().is_empty() {
            return Ok(());
        }
        // The stored state may still need objects that are dead in memory, and were not healed.
        self.sync()?;
        for node in level() {
            self.state.lock().earlier.catch_up(node);
        }
        self.cluster.attention.ring();
        Ok(())
    }

    fn is_claimed(&self, node: NodeId) -> bool {
        self.cluster.members().iter().any(|member| {
            let state = member.state();
            state.id == Some(node) && state.is_claimed()
        })
    }

    /// Gives up earlier states because space is short, the recent ones first. Says whether that
    /// frees anything, or lets the cleaner do so.
    pub(super) fn give_up_earlier(&self) -> bool {
        let state = &mut *self.state.lock();
        if self.cluster.is_on_hold() {
            return false;
        }
        if state.earlier.end_recent() {
            return true;
        }
        let anchored = state.table.entries().filter(|it| state.earlier.is_anchored(it.object.id));
        let dead: u64 = anchored.filter(|it| !it.in_chain).map(|entry| entry.dead()).sum();
        // An anchor that holds little more than its own commits is worth more than its space.
        let gain = dead + state.earlier.anchored_node_bytes() * state.layout.code.k_d() as u64;
        let is_given_up = gain > 32 * BLOCK_BYTES as u64 && state.earlier.give_up_anchors();
        if is_given_up {
            log::warn!(
                "space is short, so the last state that every node holds is given up. Until the \
                 nodes that are behind have caught up, they cannot stand in for a lost one"
            );
        }
        is_given_up
    }

    pub(super) fn earlier_states(&self) -> EarlierStates {
        let state = self.state.lock();
        let behind = state.earlier.behind();
        EarlierStates {
            count: state.earlier.state_count() as u64,
            bytes: state.earlier.node_bytes().saturating_mul(state.layout.code.k_d() as u64),
            kept_for: behind.iter().filter(|(_, is_kept)| *is_kept).map(|it| it.0).collect(),
            given_up: state.earlier.was_given_up(),
        }
    }
}
