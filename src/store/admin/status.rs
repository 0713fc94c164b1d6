//! The volume's health, judged by its worst stored object.

use std::collections::BTreeSet;
use std::ops::Range;

use super::nodes::{self, Holdings};
use crate::node::Site;
use crate::shares::{
    BLOCK_BYTES, Cluster, Layout, NodeFault, NodeId, NodeMap, Object, ObjectId, PATIENCE, Slots,
    Sources, survey, unlock,
};
use crate::store::commit::retention;
use crate::store::env::{Env, Options};
use crate::store::error::Error;
use crate::store::index::census::{Census, Condition, Group};
use crate::store::log::Log;
use crate::store::report::{Health, Migration, NodeState, NodeStatus, Status};
use crate::store::space::measure;

const LARGE_READ_BYTES: u64 = 1 << 20;

/// Looks at every node again, within a short deadline. Of their older folders it lists one each time.
pub fn of_volume(log: &Log) -> Status {
    let cluster = &log.cluster;
    survey::sample(cluster);
    cluster.wakeup.ring();
    measure::free_space(log);
    as_known(log)
}

/// What is known without asking any node.
pub fn as_known(log: &Log) -> Status {
    let cluster = &log.cluster;
    let space = measure::known_space(log);
    let state = log.lock();
    let layouts = state.layouts.record().clone();
    let writing = state.layouts.writing().clone();
    let refusal = state.check_writable().err().filter(|_| !log.options.read_only);
    let last_scrub = state.changes.last_scrub();
    let scrubbed_percent = state.changes.bookmark.as_ref().map(|bookmark| bookmark.percent);
    let unsent_bytes = state.dirty_bytes();
    let earlier = retention::summary(&state);
    let migration = layouts.leaving.as_ref().map(|(old, _)| Migration {
        old_code: old.code.clone(),
        moved_bytes: state.index.live_in(layouts.current),
        remaining_bytes: state.index.live_in(old.id),
    });
    let leaving = state.layouts.leaving().and_then(|id| cluster.layout(id).ok());
    drop(state);

    let current = cluster.layout(layouts.current).unwrap_or(writing);
    let mut margin = key_margin(cluster, &current);
    let census = log.census();
    let objects = census.object_count();
    let mut holdings: Vec<(NodeId, Holdings)> = Vec::new();
    for layout in std::iter::once(&current).chain(&leaving) {
        let (least, by_slot) = examine(log, layout, &census);
        margin = margin.min(least);
        for (node, held) in layout.nodes().iter().zip(by_slot) {
            match holdings.iter_mut().find(|(other, _)| other == node) {
                Some((_, sum)) => sum.add(held),
                None => holdings.push((*node, held)),
            }
        }
    }
    drop(census);
    let mut unpurged: BTreeSet<NodeId> =
        layouts.retired.into_iter().flat_map(|old| old.unpurged).collect();
    let sources = Sources::all(cluster.node_map(&current));
    let lagging = sources.lagging(BLOCK_BYTES as u64) | sources.lagging(LARGE_READ_BYTES);
    let lacking = measure::lacking_room(log);
    let mut nodes = Vec::new();
    for (id, held) in holdings {
        nodes.push(NodeStatus {
            leaving: current.slot_of(id).is_none(),
            slow: current.slot_of(id).is_some_and(|slot| lagging.contains(slot)),
            lacking_bytes: lacking.get(&id).copied().unwrap_or(0),
            holds_old_shares: unpurged.remove(&id),
            ..nodes::describe(cluster, id, held)
        });
    }
    Status {
        volume: current.descriptor.volume,
        health: health(margin, &nodes),
        features: cluster.features().names(),
        objects,
        strays: nodes::strays(unlock::without_header(cluster), &nodes),
        is_opened_read_only: log.options.read_only,
        scrubbed_percent,
        is_listing: !survey::is_complete(cluster),
        read_only_reason: refusal.map(|error| error.to_string()),
        code: current.descriptor.code.clone(),
        recipients: current.public_keys().cloned(),
        unpurged: unpurged.into_iter().collect(),
        unsent_bytes,
        earlier,
        following: None,
        migration,
        margin,
        nodes,
        space,
        last_scrub,
    }
}

fn health(margin: i64, nodes: &[NodeStatus]) -> Health {
    if margin < 0 {
        Health::Failed
    } else if nodes.iter().all(|node| node.state == NodeState::Healthy) {
        Health::Healthy
    } else {
        Health::Degraded
    }
}

/// The tag key is stored like any object, in the headers.
fn key_margin(cluster: &Cluster, layout: &Layout) -> i64 {
    let nodes = cluster.node_map(layout);
    layout.margin(nodes.responsive() & nodes.select(|it| it.inventory().has_header(layout.id())))
}

/// The least margin of the objects in this layout, and what each of its slots holds of them.
fn examine(log: &Log, layout: &Layout, census: &Census) -> (i64, Vec<Holdings>) {
    let nodes = log.cluster.node_map(layout);
    let mut least = i64::MAX;
    let mut by_slot = vec![Holdings::default(); layout.code.n()];
    for (condition, group) in census.groups_in(layout.id()) {
        least = least.min(group_margin(log, layout, &nodes, condition, group));
        Holdings::count(&mut by_slot, condition, group);
    }
    (least, by_slot)
}

/// Single objects are looked at only where they have flaws, or seem to be lost.
fn group_margin(
    log: &Log,
    layout: &Layout,
    nodes: &NodeMap,
    condition: &Condition,
    group: &Group,
) -> i64 {
    let holding = condition.holding & nodes.responsive();
    let worst = layout.margin(holding - condition.flawed);
    if group.objects.is_empty() || (worst >= 0 && condition.flawed.is_empty()) {
        return worst;
    }
    let mut least = i64::MAX;
    for (_, id) in &group.objects {
        let Some(object) = log.lock().index.object(*id) else { continue };
        least = least.min(object_margin(log, layout, nodes, &object, holding));
        if least <= worst {
            break;
        }
    }
    least
}

fn object_margin(
    log: &Log,
    layout: &Layout,
    nodes: &NodeMap,
    object: &Object,
    holding: Slots,
) -> i64 {
    let present = nodes.responsive();
    let mut least = i64::MAX;
    for (stripes, flawed) in object.runs() {
        let margin = layout.margin(holding - flawed);
        // Files that are cut short or were never synced do not count, but may well be read.
        let is_readable =
            || layout.decodes((nodes.reaching(object, stripes.end) & present) - flawed);
        let is_harmless =
            margin < 0 && (is_readable() || !is_needed(log, layout, object.id, &stripes));
        least = least.min(if is_harmless { 0 } else { margin });
    }
    least
}

fn is_needed(log: &Log, layout: &Layout, id: ObjectId, stripes: &Range<u64>) -> bool {
    let offsets = stripes.start * layout.stripe_bytes()..stripes.end * layout.stripe_bytes();
    let state = log.lock();
    let is_metadata = state.index.is_in_chain(id) && state.unfinished != Some(id);
    is_metadata || !state.index.live_at(id, &[offsets]).is_empty()
}

/// What the headers alone tell of a volume that cannot be opened.
pub fn status_from_headers(env: &Env, sites: &[Site]) -> Result<Status, Error> {
    let cluster = env.cluster(sites, &Options::default())?;
    let volume = unlock::read_headers(&cluster, PATIENCE)?;
    let Some((descriptor, code, found)) = unlock::alleged_layout(&cluster) else {
        return Err(unlock::no_volume(&cluster).into());
    };
    let describe = |id: &NodeId| match cluster
        .members_where(|it| it.state().inventory().alleged_id() == Some(*id))
        .first()
    {
        Some(member) => {
            NodeStatus { state: NodeState::Healthy, ..nodes::member_status(*id, member) }
        }
        None => nodes::missing(*id, Vec::new(), NodeFault::NotGiven),
    };
    let nodes: Vec<NodeStatus> = descriptor.nodes.iter().map(describe).collect();
    Ok(Status {
        volume,
        health: Health::Failed,
        margin: (found as i64 - (code.n() + 1 - code.d()) as i64).min(-1),
        strays: nodes::strays(unlock::without_header(&cluster), &nodes),
        nodes,
        code: descriptor.code,
        is_opened_read_only: true,
        ..Status::default()
    })
}
