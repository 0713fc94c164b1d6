//! Fences: how a new writer stops the one before it, without locks.
//!
//! A writer leaves an empty file with its epoch on each node before it looks for the newest commit,
//! and looks for later fences after it writes each commit. Both need a majority, so one node sees
//! both: either the new writer finds the commit, or the old one finds the fence and stops.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::fault::NodeFault;
use super::health::Event;
use super::member::{Member, PATIENCE};
use super::survey;
use crate::node::{CopyNumber, Epoch, Fence, LayoutId, Work};
use crate::shares::cluster::Cluster;
use crate::shares::format::Keyring;

/// A new fence removes up to so many earlier ones, so that attempts which come to nothing leave no
/// pile. A sweep removes the rest.
const REPLACED_FENCES: usize = 4;

/// The members that could join the write set: of those that are not in quarantine, the best for each node.
pub fn eligible(cluster: &Cluster, members: &[Arc<Member>]) -> Vec<Arc<Member>> {
    let mut members = members.to_vec();
    members.sort_by_cached_key(|member| Reverse(member.rank()));
    let mut seen = BTreeSet::new();
    members.retain(|member| {
        let is_admitted = !member.is_unresponsive() && cluster.quarantine(member).is_none();
        let state = member.state();
        is_admitted
            && state.inventory.has_any_header()
            && !state.is(NodeFault::Forked)
            && state.identity.id().is_some_and(|id| seen.insert(id))
    });
    members
}

/// Puts a fence with `epoch` on these members, and lists their files after that. Returns those that
/// answered in time. The writer that is to be stopped must know the `preferred` layout.
pub fn place(
    cluster: &Cluster,
    members: &[Arc<Member>],
    epoch: Epoch,
    preferred: LayoutId,
) -> Vec<Arc<Member>> {
    let copy = cluster.new_copy();
    survey::after_change(cluster, members, PATIENCE, move |member, keyring| {
        place_on(member, keyring, epoch, preferred, copy)
    })
}

fn place_on(
    member: &Member,
    keyring: &Keyring,
    epoch: Epoch,
    preferred: LayoutId,
    copy: CopyNumber,
) -> io::Result<()> {
    let Some(id) = member.id() else { return Ok(()) };
    // A directory without a header is never written to.
    let Some(header) = member.state().inventory.best_header() else { return Ok(()) };
    let mut layouts = keyring.layout(preferred).into_iter().chain(keyring.live.iter().rev());
    let with_node = layouts.clone().find(|layout| layout.slot_of(id).is_some());
    let Some(layout) = with_node.or(layouts.next()) else { return Ok(()) };
    let tag = layout.key.fence_tag(layout.descriptor.volume, id, epoch);
    let fence = Fence { epoch, copy, tag };
    member.put_or_remove(&[header], &fence.name(), &Bytes::new())?;
    member.node.note_progress(Work::Survey);
    member.report(Event::FenceStored(fence));
    remove_spent(member, fence)
}

/// Removes some of our own earlier fences, and of others' all but the latest: that writer may
/// still be at work, and keeps its fence until we have committed.
fn remove_spent(member: &Member, ours: Fence) -> io::Result<()> {
    let state = member.state();
    let fences = state.inventory.fences();
    let latest = fences.iter().map(|it| it.epoch).rfind(|it| it.writer != ours.epoch.writer);
    let is_spent = |fence: &&Fence| fence.is_spent_beside(ours) && Some(fence.epoch) != latest;
    let spent: Vec<Fence> = fences.iter().filter(is_spent).take(REPLACED_FENCES).copied().collect();
    drop(state);
    for fence in spent {
        member.node.delete(&[ours.name()], &fence.name())?;
        member.node.note_progress(Work::Survey);
    }
    Ok(())
}

/// Whether the member is in the write set under this epoch.
pub fn holds(member: &Member, epoch: Epoch) -> bool {
    member.state().health.fence().is_some_and(|fence| fence.epoch == epoch)
}

/// Empties the write set, before a new epoch. The files stay until later fences replace them.
pub fn release_all(cluster: &Cluster) {
    for member in cluster.members() {
        member.report(Event::FenceReleased);
    }
}

/// Takes back our fence from members that turn out to be in quarantine.
pub fn withdraw_from_quarantined(cluster: &Cluster) {
    let members = cluster.members_where(|it| it.takes_writes() && cluster.quarantine(it).is_some());
    let mut fences = Vec::new();
    for member in &members {
        fences.extend(member.state().health.fence());
        member.report(Event::FenceReleased);
    }
    cluster.on_each(&members, Work::Survey, PATIENCE, move |member| {
        for fence in &fences {
            let _ = member.node.delete(&[], &fence.name());
        }
    });
}

/// The epochs that the present nodes have heard of.
pub fn epochs(cluster: &Cluster) -> Vec<Epoch> {
    let mut epochs = Vec::new();
    for member in cluster.members() {
        let state = member.state();
        if state.identity.id().is_some() && !state.is(NodeFault::Forked) {
            epochs.extend(state.inventory.fences().iter().map(|fence| fence.epoch));
        }
    }
    epochs
}

/// Whether a later writer's fence has appeared beside ours on any node.
pub fn is_overtaken(cluster: &Cluster) -> bool {
    cluster.members().iter().any(|member| member.state().health.was_overtaken())
}
