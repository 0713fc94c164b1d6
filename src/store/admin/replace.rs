//! Making a directory into a node: a new one for a node that is lost or is to move, or one that
//! only a person can vouch for.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use super::placing::{self, Assignment};
use crate::node::Site;
use crate::shares::{Cluster, Member, NewNodes, NodeFault, NodeId, WritePoint, fence, survey};
use crate::store::error::Error;
use crate::store::log::Log;
use crate::store::space::{budget, measure};
use crate::store::writer::session::{MembershipLock, Writer};

/// A directory, and the node that it is to be.
pub struct Replacement {
    pub node: NodeId,
    pub site: Site,
}

fn sites<'a>(replacements: impl IntoIterator<Item = &'a Replacement>) -> Vec<Site> {
    replacements.into_iter().map(|it| it.site.clone()).collect()
}

pub fn plan_rebuild(log: &Log, onto: &[Site]) -> Result<Vec<Assignment>, Error> {
    let cluster = &log.cluster;
    let places = cluster.places();
    let mut known = Vec::new();
    let mut blank = Vec::new();
    for (site, member) in onto.iter().zip(survey_sites(log, onto)?) {
        match (member.id(), cluster.quarantine(&member)) {
            (None, _) => blank.push(site.clone()),
            (_, None | Some(NodeFault::WeakProof { in_own_place: true })) => {}
            // A run that was killed has left it with nothing but headers.
            (Some(node), Some(NodeFault::WeakProof { .. }))
                if places.all().any(|place| place == (node, &site.path)) => {}
            (Some(holds), Some(_)) => {
                return Err(Error::AnotherNode { path: member.name(), holds });
            }
        }
        known.push(member.id());
    }
    let new_nodes = NewNodes::check(cluster, &blank)?;
    let mut lost = lost_nodes(log);
    lost.retain(|node| !known.contains(&Some(*node)));
    if blank.len() > lost.len() {
        return Err(Error::TooManyReplacements { given: blank.len(), lost: lost.len() });
    }
    let paths: Vec<&Path> = blank.iter().map(|site| site.path.as_path()).collect();
    let matched = placing::match_up(&paths, &lost, &places);
    check_room(log, &new_nodes, &matched)?;
    let mut matched = matched.into_iter();
    let mut assignments = Vec::new();
    for (site, node) in onto.iter().zip(known) {
        let node = node.or_else(|| matched.next()).expect("each blank directory has its match");
        assignments.push(placing::assignment(&site.path, node, &places));
    }
    Ok(assignments)
}

pub fn plan_replacement(log: &Log, replacement: &Replacement) -> Result<Assignment, Error> {
    let blank = find_blank(log, std::slice::from_ref(replacement))?;
    check_blank(log, &blank)?;
    Ok(placing::assignment(&replacement.site.path, replacement.node, &log.cluster.places()))
}

/// Fails if not even with these sites a node could be rebuilt.
fn survey_sites(log: &Log, sites: &[Site]) -> Result<Vec<Arc<Member>>, Error> {
    let cluster = &log.cluster;
    let given: Vec<Arc<Member>> = sites.iter().map(|site| cluster.member_at(site)).collect();
    survey::these(cluster, &given, cluster.deadline);
    let layout = log.lock().layouts.writing().clone();
    let present = cluster.node_map(&layout).responsive()
        | layout.slots_of(given.iter().filter_map(|it| it.id()));
    if !sites.is_empty() && !layout.decodes(present) {
        return Err(Error::TooFewToRebuild { found: present.len(), total: layout.code.n() });
    }
    Ok(given)
}

/// The replacements whose directories are no nodes yet. The others must be the right ones.
fn find_blank<'a>(log: &Log, all: &'a [Replacement]) -> Result<Vec<&'a Replacement>, Error> {
    let mut blank = Vec::new();
    for (replacement, member) in all.iter().zip(survey_sites(log, &sites(all))?) {
        if !log.cluster.keyring().has_node(replacement.node) {
            return Err(Error::NoSuchNode(replacement.node));
        }
        match member.id() {
            None => blank.push(replacement),
            Some(id) if id == replacement.node => {}
            Some(holds) => return Err(Error::AnotherNode { path: member.name(), holds }),
        }
    }
    Ok(blank)
}

fn check_blank(log: &Log, blank: &[&Replacement]) -> Result<(NewNodes, Vec<NodeId>), Error> {
    let nodes: Vec<NodeId> = blank.iter().map(|it| it.node).collect();
    let new_nodes = NewNodes::check(&log.cluster, &sites(blank.iter().copied()))?;
    check_room(log, &new_nodes, &nodes)?;
    Ok((new_nodes, nodes))
}

/// Fails unless each disk has room for the shares of the `nodes` that it is to hold, and for their
/// reserve. A disk like the others will do even for a full volume, whose reserve is partly spent.
fn check_room(log: &Log, new_nodes: &NewNodes, nodes: &[NodeId]) -> Result<(), Error> {
    let cluster = &log.cluster;
    let state = log.lock();
    let layout = state.layouts.writing().clone();
    let load = state.load();
    drop(state);
    let mut others = measure::space_holders(cluster, &layout);
    others.retain(|member| member.id().is_some_and(|node| !nodes.contains(&node)));
    let halves = others.iter().filter_map(|it| it.capacity()).map(|it| it.free_bytes / 2);
    let most_reserve = halves.min().unwrap_or(u64::MAX);
    let census = log.census();
    let mut needed: BTreeMap<u64, u64> = BTreeMap::new();
    for (member, node) in new_nodes.members().iter().zip(nodes) {
        let Some(capacity) = member.capacity() else { continue };
        let devices = budget::devices(&[], std::slice::from_ref(member));
        let room = budget::room(&log.options, &layout.code, &devices, None, load).tightest;
        let reserve = room.map_or(0, |(_, room)| capacity.free_bytes.saturating_add_signed(-room));
        let is_in = |id| cluster.layout(id).is_ok_and(|layout| layout.slot_of(*node).is_some());
        let groups = census.groups().filter(|(condition, _)| is_in(condition.layout));
        let needed = needed.entry(capacity.device).or_default();
        *needed +=
            groups.map(|(_, group)| group.node_bytes).sum::<u64>() + reserve.min(most_reserve);
        if *needed > capacity.free_bytes {
            let (needed, free) = (*needed, capacity.free_bytes);
            return Err(Error::NoRoomToRebuild { path: member.name(), needed, free });
        }
    }
    Ok(())
}

/// Makes each directory its node. Any other copy of that node is only read from then on.
pub fn install(
    writer: &Writer,
    _: &MembershipLock<'_>,
    replacements: &[Replacement],
) -> Result<(), Error> {
    let log = &*writer.log;
    let cluster = &log.cluster;
    if replacements.is_empty() {
        return Ok(());
    }
    let (new_nodes, nodes) = check_blank(log, &find_blank(log, replacements)?)?;
    log.lock().change_places(cluster, |places, layout| {
        replacements.iter().for_each(|it| places.add_earlier(it.node, &it.site.path, layout));
    });
    // A node that lacks the last commit suggests that it was never acknowledged, and a new
    // directory lacks it. One more commit settles that, if the others can write at all. It also
    // stores each place before that is given any share.
    let _ = writer.committer.lock().commit();
    new_nodes.install(cluster, &nodes, &cluster.keyring().live)?;
    for Replacement { node, site } in replacements {
        let new = cluster.member_at(site);
        cluster.add(&new);
        if new.id().is_none() {
            survey::these(cluster, std::slice::from_ref(&new), cluster.deadline);
        }
        hand_over(log, *node, &new);
    }
    Ok(())
}

/// Makes `new` the one directory of the node that is written to, and records that.
fn hand_over(log: &Log, node: NodeId, new: &Arc<Member>) {
    let cluster = &log.cluster;
    let places = cluster.places();
    for member in cluster.members() {
        match member.last_id() {
            _ if Arc::ptr_eq(&member, new) => member.vouch(node),
            Some(id) if id == node => member.set_replaced(),
            None if places.holder(member.path()) == Some(node) => member.dismiss(),
            _ => {}
        }
    }
    let last_fence = fence::epochs(cluster).iter().map(|epoch| epoch.number).max().unwrap_or(0);
    let mut state = log.lock();
    let point = match state.authority.epoch() {
        Ok(epoch) => WritePoint { epoch: epoch.number, serial: state.authority.next_serial() },
        Err(_) => WritePoint { epoch: last_fence.saturating_add(1), serial: 0 },
    };
    state.change_places(cluster, |places, layout| {
        places.arrive(node, new.path(), layout);
        places.set_replaced(node, point);
    });
    log.mark_dirty(&mut state);
}

/// A person who asks for a repair vouches for the nodes that are where they always were.
pub fn vouch_for_nodes_in_place(cluster: &Cluster) {
    for member in cluster.members() {
        if cluster.quarantine(&member) == Some(NodeFault::WeakProof { in_own_place: true })
            && let Some(node) = member.id()
        {
            member.vouch(node);
        }
    }
}

/// Nodes of the current layout that are absent, and then those that cannot be written.
fn lost_nodes(log: &Log) -> Vec<NodeId> {
    let cluster = &log.cluster;
    let current = log.lock().layouts.current();
    let Ok(layout) = cluster.layout(current) else { return Vec::new() };
    let nodes = cluster.node_map(&layout);
    let mut slots: Vec<usize> = (layout.all() - nodes.responsive()).iter().collect();
    for (slot, member) in nodes.among(nodes.responsive()) {
        let fault = member
            .write_fault()
            .or_else(|| cluster.quarantine(member).filter(|_| !member.takes_writes()));
        let is_unwritable = fault.is_some_and(|fault| fault != NodeFault::Forked);
        if is_unwritable {
            slots.push(slot);
        }
    }
    slots.into_iter().map(|slot| layout.nodes()[slot]).collect()
}
