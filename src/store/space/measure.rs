//! Keeping the budget up to date.

use std::sync::Arc;

use super::budget::{self, Moving};
use crate::shares::{Cluster, Layout, Member, NodeHealth, RECORD_BYTES};
use crate::store::log::Log;
use crate::store::report::Space;

/// The members of a layout whose space counts: not those that fail, as they get nothing.
pub fn space_holders(cluster: &Cluster, layout: &Layout) -> Vec<Arc<Member>> {
    let nodes = cluster.node_map(layout);
    let counted =
        nodes.select(|state| !matches!(state.health(), NodeHealth::Failing | NodeHealth::TimedOut));
    nodes.among(counted).map(|(_, member)| member.clone()).collect()
}

/// Works the budget out from what is known of the nodes. No I/O.
pub fn update_budget(log: &Log) {
    let cluster = log.cluster();
    let mut state = log.lock();
    let layout = state.layouts.writing().clone();
    let keyring = cluster.keyring();
    let old = keyring.live.iter().find(|other| other.id() != layout.id());
    let old_members = old.map_or_else(Vec::new, |old| space_holders(cluster, old));
    let moving = old.map(|old| Moving { code: &old.code, bytes: state.index.live_in(old.id()) });
    let devices = budget::devices(&old_members, &space_holders(cluster, &layout));
    let room = budget::room(log.options(), &layout.code, &devices, moving, state.metadata.image());

    let nodes = cluster.node_map(&layout);
    // Data that was taken in is still stored without a full node, but no more is taken.
    let any_full = !nodes.select(|state| state.health() == NodeHealth::Full).is_empty();
    let node_bytes = room.tightest.filter(|_| !any_full).map_or(0, |(_, room)| room.max(0) as u64);
    let available = node_bytes / RECORD_BYTES as u64 * layout.stripe_bytes();
    let timely_stripes = (nodes.file_limit() / RECORD_BYTES as u64).max(1);
    let timely_bytes = timely_stripes.saturating_mul(layout.stripe_bytes());
    let object_bytes = room.object_bytes.min(timely_bytes);
    state
        .budget
        .set_largest_bytes(timely_bytes.min(budget::bytes_in_memory(log.options(), &layout.code)));
    state.budget.update(
        cluster.require_quorum(&layout, nodes.write_set()),
        available,
        object_bytes,
    );
}

/// Asks the nodes for their free space. It never waits long for one.
pub fn free_space(log: &Log) {
    log.cluster().measure_capacity();
    log.lock().budget.set_measured(log.now());
    update_budget(log);
}

pub fn space(log: &Log) -> Space {
    free_space(log);
    known_space(log)
}

/// By the last measure.
pub fn known_space(log: &Log) -> Space {
    let state = log.lock();
    let used = state.index.live() + state.metadata.checkpoint() + state.metadata.journal();
    Space {
        used: used + state.dirty_bytes(),
        available: state.budget.available().saturating_sub(state.dirty_bytes()),
        reclaimable: state.index.payload().saturating_sub(used),
    }
}
