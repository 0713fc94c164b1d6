//! How each node is reported.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use crate::shares::{Cluster, Member, NodeFault, NodeId, headers};
use crate::store::index::census::{Condition, Group};
use crate::store::report::{NodeState, NodeStatus, Stray};
use crate::store::upkeep::plan::healing;

pub fn missing(id: NodeId, path: Vec<u8>, fault: NodeFault) -> NodeStatus {
    NodeStatus { id, path, faults: vec![fault], ..NodeStatus::default() }
}

pub fn member_status(id: NodeId, member: &Member) -> NodeStatus {
    let capacity = member.capacity();
    NodeStatus {
        id,
        path: path_bytes(member.path()),
        free_bytes: capacity.map(|capacity| capacity.free_bytes),
        device: capacity.map(|capacity| capacity.device),
        counters: member.counters(),
        uploading_bytes: member.uploading_bytes(),
        latency_seconds: member.profile().latency.map(|latency| latency.as_secs_f64()),
        ..NodeStatus::default()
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
        self.smallest_lacking =
            self.smallest_lacking.into_iter().chain(other.smallest_lacking).min();
    }
}

pub fn describe(cluster: &Cluster, id: NodeId, held: Holdings) -> NodeStatus {
    let places = cluster.places();
    let last_path = places.of(id).map(path_bytes).unwrap_or_default();
    let earlier = places.earlier().filter(|(node, ..)| *node == id);
    let earlier_paths = earlier.map(|(_, path, _)| path_bytes(path)).collect();
    let status = match member_for(cluster, id) {
        Some(member) => {
            let faults = faults(cluster, &member);
            NodeStatus {
                state: node_state(cluster, &member, &faults, held),
                faults,
                ..member_status(id, &member)
            }
        }
        None => {
            let there = cluster.members_where(|member| path_bytes(member.path()) == last_path);
            let fault = there.first().map(|it| it.absence().unwrap_or(NodeFault::Displaced));
            missing(id, last_path.clone(), fault.unwrap_or(NodeFault::NotGiven))
        }
    };
    NodeStatus {
        last_path,
        earlier_paths,
        objects_behind: held.behind,
        stored_bytes: held.bytes,
        ..status
    }
}

/// Of the `absent` members, those that are at the path of none of `nodes`.
pub fn strays(absent: Vec<(Arc<Member>, NodeFault)>, nodes: &[NodeStatus]) -> Vec<Stray> {
    let never_seen = absent.into_iter().filter(|(member, _)| {
        member.last_id().is_none() && !member.state().identity().is_dismissed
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

fn faults(cluster: &Cluster, member: &Member) -> Vec<NodeFault> {
    let quarantine = if member.takes_writes() { None } else { cluster.quarantine(member) };
    [member.absence(), member.write_fault(), quarantine].into_iter().flatten().collect()
}

fn node_state(
    cluster: &Cluster,
    member: &Member,
    faults: &[NodeFault],
    held: Holdings,
) -> NodeState {
    let lacks_header = headers::is_lacking(cluster, member);
    let free_bytes = member.capacity().map(|capacity| capacity.free_bytes);
    let lacks_room =
        held.smallest_lacking.is_some_and(|bytes| !healing::has_room(free_bytes, bytes));
    let is_outdated =
        cluster.keyring().retired.keys().any(|id| member.state().inventory().has_header(*id));
    match faults.first() {
        Some(NodeFault::Silent) => NodeState::Unresponsive,
        Some(fault) if fault.is_absence() => NodeState::Missing,
        Some(NodeFault::Forked) => NodeState::Forked,
        Some(NodeFault::Full) => NodeState::Full,
        Some(NodeFault::Failing) => NodeState::Unwritable,
        _ if lacks_room => NodeState::Full,
        _ if held.damaged || (lacks_header && !is_outdated) => NodeState::Damaged,
        _ if held.behind > 0 || lacks_header || faults.iter().any(NodeFault::is_quarantine) => {
            NodeState::Stale
        }
        _ => NodeState::Healthy,
    }
}
