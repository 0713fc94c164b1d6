//! How each node is reported.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use crate::node::Requests;
use crate::shares::{Absence, Cluster, Doubt, Member, NodeHealth, NodeId, headers};
use crate::store::index::census::{Condition, Group};
use crate::store::report::{NodeState, NodeStatus, Stray};
use crate::store::upkeep::plan::healing;

pub fn blank_status(id: NodeId, path: Vec<u8>) -> NodeStatus {
    NodeStatus {
        id,
        path,
        last_path: Vec::new(),
        earlier_paths: Vec::new(),
        state: NodeState::Missing,
        absence: Some(Absence::NotGiven),
        doubt: None,
        leaving: false,
        holds_old_shares: false,
        objects_behind: 0,
        stored_bytes: 0,
        free_bytes: None,
        lacking_bytes: 0,
        device: None,
        read_bytes: 0,
        written_bytes: 0,
        errors: 0,
        operations: 0,
        busy_seconds: 0.0,
        requests: Requests::default(),
        uploading_bytes: 0,
        latency_seconds: None,
        slow: false,
    }
}

pub fn member_status(id: NodeId, member: &Member) -> NodeStatus {
    let counters = member.counters();
    let capacity = member.capacity();
    NodeStatus {
        absence: None,
        free_bytes: capacity.map(|capacity| capacity.free_bytes),
        device: capacity.map(|capacity| capacity.device),
        read_bytes: counters.read_bytes,
        written_bytes: counters.written_bytes,
        errors: counters.errors,
        operations: counters.operations,
        busy_seconds: counters.busy.as_secs_f64(),
        requests: counters.requests,
        uploading_bytes: member.uploading_bytes(),
        latency_seconds: member.profile().latency.map(|latency| latency.as_secs_f64()),
        ..blank_status(id, path_bytes(member.path()))
    }
}

pub fn path_bytes(path: &Path) -> Vec<u8> {
    path.as_os_str().as_bytes().to_vec()
}

/// What one node has of the objects that it should have.
#[derive(Clone, Copy, Default)]
pub struct Holdings {
    behind: u64,
    /// It has lost or spoilt a file that it once had.
    damaged: bool,
    bytes: u64,
    smallest_lacking: Option<u64>,
}

impl Holdings {
    /// Counts a group of objects for each slot of their layout.
    pub fn count(by_slot: &mut [Self], condition: &Condition, group: &Group) {
        for slot in condition.holding.iter() {
            by_slot[slot].bytes += group.node_bytes;
        }
        let smallest = group.objects.first().map(|(bytes, _)| *bytes);
        for slot in condition.lacking.iter() {
            let held = &mut by_slot[slot];
            held.behind += group.count;
            held.damaged |= condition.spoilt.contains(slot);
            held.smallest_lacking = held.smallest_lacking.into_iter().chain(smallest).min();
        }
    }

    /// Adds what the same node has in another layout.
    pub fn add(&mut self, other: Self) {
        self.behind += other.behind;
        self.damaged |= other.damaged;
        self.bytes += other.bytes;
        self.smallest_lacking = self.smallest_lacking.or(other.smallest_lacking);
    }
}

pub fn describe(cluster: &Cluster, id: NodeId, held: Holdings) -> NodeStatus {
    let places = cluster.places();
    let last_path = places.of(id).map(path_bytes).unwrap_or_default();
    let earlier = places.earlier().filter(|(node, ..)| *node == id);
    let earlier_paths = earlier.map(|(_, path, _)| path_bytes(path)).collect();
    let status = match member_for(cluster, id) {
        Some(member) => NodeStatus {
            state: node_state(cluster, &member, held),
            doubt: doubt(cluster, &member),
            ..member_status(id, &member)
        },
        None => blank_status(id, last_path.clone()),
    };
    let is_absent = matches!(status.state, NodeState::Missing | NodeState::Unresponsive);
    let at_its_path = cluster.members_where(|member| path_bytes(member.path()) == status.path);
    let absence = is_absent.then(|| match at_its_path.first() {
        Some(member) => member.absence().unwrap_or(Absence::Displaced),
        None => Absence::NotGiven,
    });
    NodeStatus {
        last_path,
        earlier_paths,
        absence,
        objects_behind: held.behind,
        stored_bytes: held.bytes,
        ..status
    }
}

/// Of the `absent` members, those that are at the path of none of `nodes`.
pub fn strays(absent: Vec<(Arc<Member>, Absence)>, nodes: &[NodeStatus]) -> Vec<Stray> {
    let never_seen = absent.into_iter().filter(|(member, _)| {
        member.last_id().is_none() && !member.state().identity().is_dismissed()
    });
    let all =
        never_seen.map(|(member, absence)| Stray { path: path_bytes(member.path()), absence });
    all.filter(|stray| nodes.iter().all(|node| node.path != stray.path)).collect()
}

/// The member that is this node, or else the one that last was.
fn member_for(cluster: &Cluster, id: NodeId) -> Option<Arc<Member>> {
    let members = cluster.members_where(|member| member.last_id() == Some(id));
    members.into_iter().max_by_key(|it| (it.id().is_some(), !it.is_replaced(), it.rank()))
}

fn doubt(cluster: &Cluster, member: &Member) -> Option<Doubt> {
    if member.takes_writes() { None } else { cluster.doubt(member) }
}

fn node_state(cluster: &Cluster, member: &Member, held: Holdings) -> NodeState {
    let lacks_header = headers::is_lacking(cluster, member);
    let free_bytes = member.capacity().map(|capacity| capacity.free_bytes);
    let lacks_room =
        held.smallest_lacking.is_some_and(|bytes| !healing::has_room(free_bytes, bytes));
    let is_outdated =
        cluster.keyring().retired.keys().any(|id| member.state().inventory().has_header(*id));
    match member.health() {
        _ if member.is_unresponsive() => NodeState::Unresponsive,
        _ if member.id().is_none() => NodeState::Missing,
        NodeHealth::Forked => NodeState::Forked,
        NodeHealth::Full => NodeState::Full,
        NodeHealth::Failing => NodeState::Unwritable,
        _ if lacks_room => NodeState::Full,
        _ if held.damaged || (lacks_header && !is_outdated) => NodeState::Damaged,
        _ if held.behind > 0 || lacks_header || doubt(cluster, member).is_some() => {
            NodeState::Stale
        }
        _ => NodeState::Healthy,
    }
}
