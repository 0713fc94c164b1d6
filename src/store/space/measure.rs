//! Keeping the budget up to date.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::budget::{self, Device, Moving};
use super::reserve::{Free, LEAST_USEFUL_BYTES, Reserve};
use crate::shares::{Cluster, Layout, Member, NodeFault, NodeId, NodeMap, RECORD_BYTES, Slots};
use crate::store::format::Journal;
use crate::store::log::Log;
use crate::store::report::Space;

/// The nodes whose space counts: not those that fail, as they get nothing.
fn counted(nodes: &NodeMap) -> Slots {
    nodes.select(|state| !state.is(NodeFault::Failing) && !state.is(NodeFault::TimedOut))
}

/// Those members of a layout.
pub fn space_holders(cluster: &Cluster, layout: &Layout) -> Vec<Arc<Member>> {
    let nodes = cluster.node_map(layout);
    nodes.among(counted(&nodes)).map(|(_, member)| member.clone()).collect()
}

/// Works the budget out from what is known of the nodes. No I/O.
pub fn update_budget(log: &Log) {
    let cluster = &log.cluster;
    let mut state = log.lock();
    let layout = state.layouts.writing().clone();
    let keyring = cluster.keyring();
    let old = keyring.live.iter().find(|other| other.id() != layout.id());
    let old_members = old.map_or_else(Vec::new, |old| space_holders(cluster, old));
    let moving = old.map(|old| Moving { code: &old.code, bytes: state.index.live_in(old.id()) });
    let devices = budget::devices(&old_members, &space_holders(cluster, &layout));
    let tightest = budget::tightest(&layout.code, &devices, moving);

    let nodes = cluster.node_map(&layout);
    let free = free_on(&layout, &nodes, &devices, tightest.map_or(0, |(_, it)| it.max(0) as u64));
    let timely_stripes = (nodes.file_limit() / RECORD_BYTES as u64).max(1);
    let timely_bytes = timely_stripes.saturating_mul(layout.stripe_bytes());
    let object_bytes = budget::object_bytes(&log.options, &layout.code, &devices).min(timely_bytes);
    let reserve = Reserve::new(&layout.code, object_bytes, state.load());
    state.budget.largest_bytes =
        timely_bytes.min(budget::bytes_in_memory(&log.options, &layout.code));
    state.budget.update(cluster.require_quorum(&layout, nodes.write_set()), free, reserve);
}

fn free_on(layout: &Layout, nodes: &NodeMap, devices: &[Device], tightest: u64) -> Free {
    let full = nodes.select(|state| state.is(NodeFault::Full));
    let measured =
        |(slot, member): (usize, &Arc<Member>)| Some((slot, budget::free_for(member, devices)?));
    let mut by_slot: Vec<_> = nodes.among(counted(nodes)).filter_map(measured).collect();
    by_slot.sort_unstable_by_key(|(_, free)| Reverse(*free));
    let mut roomiest = Slots::NONE;
    let last_of_quorum = by_slot.iter().find(|(slot, _)| {
        roomiest.insert(*slot);
        layout.is_quorum(roomiest)
    });
    let quorum = last_of_quorum.or(by_slot.last()).map_or(u64::MAX, |(_, free)| *free);
    let working = by_slot.iter().filter(|it| !full.contains(it.0) && it.1 >= LEAST_USEFUL_BYTES);
    Free {
        // Data that was taken in is still stored without a full node, but no more is taken.
        for_data: if full.is_empty() { tightest } else { 0 },
        working: working.map(|(_, free)| *free).fold(quorum, u64::min),
        quorum,
    }
}

/// If too few nodes have room to store a deletion: how much more each that lacks it must have free.
pub fn lacking_room(log: &Log) -> BTreeMap<NodeId, u64> {
    let state = log.lock();
    let wanted = state.reserve().for_deleting();
    if state.budget.free().quorum >= wanted {
        return BTreeMap::new();
    }
    let members = space_holders(&log.cluster, state.layouts.writing());
    let devices = budget::devices(&[], &members);
    let lacking = |member: &Arc<Member>| {
        let free = budget::free_for(member, &devices).filter(|free| *free < wanted)?;
        // More deletions gather until the next commit.
        Some((member.id()?, wanted - free + LEAST_USEFUL_BYTES))
    };
    members.iter().filter_map(lacking).collect()
}

/// Asks the nodes for their free space. It never waits long for one.
pub fn free_space(log: &Log) {
    log.cluster.measure_capacity();
    log.lock().budget.set_measured(log.now());
    measure_preamble(log);
    update_budget(log);
}

/// It changes seldom and by little, and takes too long to measure for each write.
pub fn measure_preamble(log: &Log) {
    let mut state = log.lock();
    let mut entries = Journal::default();
    state.preamble(&log.cluster).iter().for_each(|record| entries.push(record));
    state.metadata.preamble = entries.len();
}

pub fn space(log: &Log) -> Space {
    free_space(log);
    known_space(log)
}

/// By the last measure.
pub fn known_space(log: &Log) -> Space {
    let state = log.lock();
    let used = state.index.live() + state.metadata.checkpoint + state.metadata.journal;
    Space {
        used: used + state.dirty_bytes(),
        available: state.budget.available().saturating_sub(state.dirty_bytes()),
        reclaimable: state.index.payload().saturating_sub(used),
    }
}
