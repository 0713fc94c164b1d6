//! Making a directory into a node: a new one for a node that is lost or is to move, or one that
//! only a person can vouch for.

use std::path::Path;
use std::sync::Arc;

use super::placing::{self, Assignment};
use crate::node::Site;
use crate::shares::{Cluster, Doubt, Member, NewNodes, NodeHealth, NodeId, survey};
use crate::store::error::Error;
use crate::store::log::Log;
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
    let cluster = log.cluster();
    let mut known = Vec::new();
    let mut blank = Vec::new();
    for (site, member) in onto.iter().zip(survey_sites(log, onto)?) {
        match (member.id(), cluster.doubt(&member)) {
            (None, _) => blank.push(site.clone()),
            (_, None | Some(Doubt::WeakProof { in_own_place: true })) => {}
            (Some(holds), Some(_)) => {
                return Err(Error::AnotherNode { path: member.name(), holds });
            }
        }
        known.push(member.id());
    }
    NewNodes::check(cluster, &blank)?;
    let mut lost = lost_nodes(log);
    lost.retain(|node| !known.contains(&Some(*node)));
    if blank.len() > lost.len() {
        return Err(Error::TooManyReplacements { given: blank.len(), lost: lost.len() });
    }
    let places = cluster.places();
    let paths: Vec<&Path> = blank.iter().map(|site| site.path.as_path()).collect();
    let mut matched = placing::match_up(&paths, &lost, &places).into_iter();
    let mut assignments = Vec::new();
    for (site, node) in onto.iter().zip(known) {
        let node = node.or_else(|| matched.next()).expect("each blank directory has its match");
        assignments.push(placing::assignment(&site.path, node, &places));
    }
    Ok(assignments)
}

pub fn plan_replacement(log: &Log, replacement: &Replacement) -> Result<Assignment, Error> {
    let blank = find_blank(log, std::slice::from_ref(replacement))?;
    NewNodes::check(log.cluster(), &sites(blank))?;
    Ok(placing::assignment(&replacement.site.path, replacement.node, &log.cluster().places()))
}

/// Fails if not even with these sites a node could be rebuilt.
fn survey_sites(log: &Log, sites: &[Site]) -> Result<Vec<Arc<Member>>, Error> {
    let cluster = log.cluster();
    let given: Vec<Arc<Member>> = sites.iter().map(|site| cluster.member_at(site)).collect();
    survey::these(cluster, &given, cluster.deadline());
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
        if !log.cluster().keyring().has_node(replacement.node) {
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

/// Makes each directory its node. Any other copy of that node is only read from then on.
pub fn install(
    writer: &Writer,
    _: &MembershipLock<'_>,
    replacements: &[Replacement],
) -> Result<(), Error> {
    let cluster = writer.log().cluster();
    let blank = find_blank(writer.log(), replacements)?;
    if !blank.is_empty() {
        let nodes: Vec<NodeId> = blank.iter().map(|it| it.node).collect();
        let new_nodes = NewNodes::check(cluster, &sites(blank))?;
        // A node that lacks the last commit suggests that it was never acknowledged, and a new
        // directory lacks it. One more commit settles that, if the others can write at all.
        let _ = writer.committer().lock().commit();
        new_nodes.install(cluster, &nodes, &cluster.keyring().live)?;
    }
    for Replacement { node, site } in replacements {
        let new = cluster.member_at(site);
        cluster.add(&new);
        if new.id().is_none() {
            survey::these(cluster, std::slice::from_ref(&new), cluster.deadline());
        }
        for member in cluster.members_where(|it| it.last_id() == Some(*node)) {
            if Arc::ptr_eq(&member, &new) {
                member.vouch(*node);
            } else {
                member.set_replaced();
            }
        }
    }
    Ok(())
}

/// A person who asks for a repair vouches for the nodes that are where they always were.
pub fn vouch_for_nodes_in_place(cluster: &Cluster) {
    for member in cluster.members() {
        if cluster.doubt(&member) == Some(Doubt::WeakProof { in_own_place: true })
            && let Some(node) = member.id()
        {
            member.vouch(node);
        }
    }
}

/// Nodes of the current layout that are absent, and then those that cannot be written.
fn lost_nodes(log: &Log) -> Vec<NodeId> {
    let cluster = log.cluster();
    let current = log.lock().layouts.current();
    let Ok(layout) = cluster.layout(current) else { return Vec::new() };
    let nodes = cluster.node_map(&layout);
    let mut slots: Vec<usize> = (layout.all() - nodes.responsive()).iter().collect();
    for (slot, member) in nodes.among(nodes.responsive()) {
        let is_unwritable = match member.health() {
            NodeHealth::Failing | NodeHealth::TimedOut | NodeHealth::Full => true,
            NodeHealth::Unfenced => cluster.doubt(member).is_some(),
            _ => false,
        };
        if is_unwritable {
            slots.push(slot);
        }
    }
    slots.into_iter().map(|slot| layout.nodes()[slot]).collect()
}
