//! Making a directory into a node: a new one for a node that is lost or is to move, or one that
//! only a person can vouch for.
//!
//! A rebuilt node has the very shares that it had. So whoever held one node must not be given the
//! next: each new directory is matched with the node that lay nearest to it.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::history::members_where;
use super::{Doubt, Error, NodeId, Site, Store};
use crate::shares::{Layout, Member, Slots, Writes};

/// A directory, and the node that it is to be.
pub struct Replacement {
    pub node: NodeId,
    pub site: Site,
}

/// What a directory is to become.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Assignment {
    pub node: NodeId,
    /// Where that node was, if that is known.
    pub old_path: Vec<u8>,
    /// Where another node is or was that lies nearer to the directory. Whoever has the one place
    /// may well have the other, and would then hold two shares.
    pub nearer_path: Option<Vec<u8>>,
}

/// How many leading folders two paths have in common, counting a folder whose name only gained an
/// ending, such as `disk2.new`, as half of one.
fn nearness(new: &Path, old: &Path) -> usize {
    let mut parts = new.iter().zip(old);
    let same = parts.clone().take_while(|(new, old)| new == old).count();
    let is_derived = parts.nth(same).is_some_and(|(new, old)| {
        let ending = new.as_bytes().strip_prefix(old.as_bytes());
        ending.and_then(<[u8]>::first).is_some_and(|next| !next.is_ascii_alphanumeric())
    });
    2 * same + usize::from(is_derived)
}

/// Gives each path one of the `lost` nodes, the nearest pairs first. There must be enough of them.
fn match_up(paths: &[&Path], lost: &[NodeId], places: &BTreeMap<NodeId, PathBuf>) -> Vec<NodeId> {
    let mut pairs = Vec::new();
    for (index, path) in paths.iter().enumerate() {
        for node in lost {
            let near = places.get(node).map_or(0, |place| nearness(path, place));
            pairs.push((near, index, *node));
        }
    }
    pairs.sort_by_key(|(near, ..)| std::cmp::Reverse(*near));
    let mut matched: BTreeMap<usize, NodeId> = BTreeMap::new();
    for (_, index, node) in pairs {
        if !matched.values().any(|taken| *taken == node) {
            matched.entry(index).or_insert(node);
        }
    }
    matched.into_values().collect()
}

fn assignment(path: &Path, node: NodeId, places: &BTreeMap<NodeId, PathBuf>) -> Assignment {
    let bytes = |path: &PathBuf| path.as_os_str().as_bytes().to_vec();
    let own = places.get(&node).map_or(0, |place| nearness(path, place));
    let nearest = places.values().max_by_key(|place| nearness(path, place));
    // Nodes that lie side by side, as disks under one folder do, tell nothing of who has which.
    let stands_out = |place: &&PathBuf| {
        let near = nearness(path, place);
        near > own && places.values().filter(|it| nearness(path, it) == near).count() == 1
    };
    Assignment {
        node,
        old_path: places.get(&node).map(bytes).unwrap_or_default(),
        nearer_path: nearest.filter(stands_out).map(bytes),
    }
}

impl Store {
    /// Says which lost node each of `onto` would become, changing nothing. One that is a node
    /// already is where an earlier run left off, and stays that node.
    pub fn plan_rebuild(&self, onto: &[Site]) -> Result<Vec<Assignment>, Error> {
        let given = self.look_at(onto)?;
        let mut nodes = Vec::new();
        for member in &given {
            match (member.id(), self.cluster.doubt(member)) {
                (None, _) => nodes.push(None),
                (id, None | Some(Doubt::WeakProof { in_own_place: true })) => nodes.push(id),
                (Some(holds), Some(_)) => {
                    return Err(Error::AnotherNode { path: member.name(), holds });
                }
            }
        }
        let blank = onto.iter().zip(&nodes).filter(|(_, node)| node.is_none());
        let blank: Vec<Site> = blank.map(|(site, _)| site.clone()).collect();
        self.cluster.recruit(&blank)?;
        let mut lost = self.lost_nodes();
        lost.retain(|node| !nodes.contains(&Some(*node)));
        if blank.len() > lost.len() {
            return Err(Error::TooManyReplacements { given: blank.len(), lost: lost.len() });
        }
        let places = self.cluster.places();
        let paths: Vec<&Path> = blank.iter().map(|site| site.path.as_path()).collect();
        let mut matched = match_up(&paths, &lost, &places).into_iter();
        let nodes = nodes.into_iter().filter_map(|node| node.or_else(|| matched.next()));
        Ok(onto
            .iter()
            .zip(nodes)
            .map(|(site, node)| assignment(&site.path, node, &places))
            .collect())
    }

    /// Checks that the directory can become that node, changing nothing.
    pub fn plan_replacement(&self, replacement: &Replacement) -> Result<Assignment, Error> {
        let replacements = std::slice::from_ref(replacement);
        let blank = self.find_blank(replacements)?;
        self.cluster.recruit(&blank.iter().map(|it| it.site.clone()).collect::<Vec<_>>())?;
        Ok(assignment(&replacement.site.path, replacement.node, &self.cluster.places()))
    }

    /// Surveys the sites, after making sure that a node could be rebuilt at all.
    fn look_at(&self, sites: &[Site]) -> Result<Vec<Arc<Member>>, Error> {
        let given: Vec<Arc<Member>> = sites.iter().map(|it| self.cluster.member_at(it)).collect();
        self.cluster.survey(&given, self.options.deadline);
        let layout = self.state.lock().layout.clone();
        let mut present = self.cluster.roster(&layout).responsive();
        given.iter().filter_map(|it| layout.slot_of(it.id()?)).for_each(|it| present.insert(it));
        if !sites.is_empty() && !layout.decodes(present) {
            return Err(Error::TooFewToRebuild { found: present.len(), total: layout.code.n() });
        }
        Ok(given)
    }

    /// The replacements whose directories are no nodes yet. The others must be the right ones.
    fn find_blank<'a>(&self, all: &'a [Replacement]) -> Result<Vec<&'a Replacement>, Error> {
        let sites: Vec<Site> = all.iter().map(|it| it.site.clone()).collect();
        let mut blank = Vec::new();
        for (replacement, member) in all.iter().zip(self.look_at(&sites)?) {
            if !self.cluster.keyring().has_node(replacement.node) {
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
    /// The caller holds the membership lock.
    pub(super) fn replace_nodes(&self, replacements: &[Replacement]) -> Result<(), Error> {
        let blank = self.find_blank(replacements)?;
        if !blank.is_empty() {
            let sites: Vec<Site> = blank.iter().map(|it| it.site.clone()).collect();
            let nodes: Vec<NodeId> = blank.iter().map(|it| it.node).collect();
            let recruits = self.cluster.recruit(&sites)?;
            // A node that lacks the last commit suggests that it was never acknowledged, and a new
            // directory lacks it. One more commit settles that, if the others can write at all.
            let _ = self.commit(&mut self.committer.lock());
            self.cluster.install(&recruits, &nodes, &self.cluster.keyring().live)?;
        }
        for Replacement { node, site } in replacements {
            let new = self.cluster.member_at(site);
            self.cluster.enlist(&new);
            if new.id().is_none() {
                self.cluster.survey(std::slice::from_ref(&new), self.options.deadline);
            }
            for member in members_where(&self.cluster, |it| it.state().last_id == Some(*node)) {
                let mut state = member.state();
                state.replaced = !Arc::ptr_eq(&member, &new);
                state.vouched_for = Some(*node).filter(|_| !state.replaced);
                if state.replaced && state.is_claimed() {
                    state.writes = Writes::Unclaimed;
                }
            }
        }
        Ok(())
    }

    /// A person who asks for a repair vouches for the nodes that are where they always were.
    pub(super) fn vouch_for_nodes_in_place(&self) {
        for member in self.cluster.members() {
            if self.cluster.doubt(&member) == Some(Doubt::WeakProof { in_own_place: true }) {
                let mut state = member.state();
                state.vouched_for = state.id;
            }
        }
    }

    /// Nodes of the current layout that are absent, and then those that cannot be written.
    fn lost_nodes(&self) -> Vec<NodeId> {
        let current = self.state.lock().layouts.current;
        let Ok(layout) = self.cluster.layout(current) else { return Vec::new() };
        let absent = layout.all() - self.cluster.roster(&layout).responsive();
        let failing = self.unwritable_slots(&layout) - absent;
        absent.iter().chain(failing.iter()).map(|slot| layout.nodes()[slot]).collect()
    }

    fn unwritable_slots(&self, layout: &Layout) -> Slots {
        let is_unwritable = |member: &Member| {
            let writes = member.state().writes;
            matches!(writes, Writes::Failing | Writes::TimedOut | Writes::Full)
                || (writes == Writes::Unclaimed && self.cluster.doubt(member).is_some())
        };
        let roster = self.cluster.roster(layout);
        roster.iter().filter(|(_, member)| is_unwritable(member)).map(|(slot, _)| slot).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn places(paths: &[&str]) -> BTreeMap<NodeId, PathBuf> {
        (1..).zip(paths).map(|(node, path)| (NodeId(node), path.into())).collect()
    }

    fn matched(places: &BTreeMap<NodeId, PathBuf>, new: [&str; 2], lost: [u64; 2]) -> Vec<u64> {
        let nodes = match_up(&new.map(Path::new), &lost.map(NodeId), places);
        nodes.iter().map(|node| node.0).collect()
    }

    #[test]
    fn each_directory_becomes_the_node_that_lay_nearest() {
        let providers = places(&["/c/p1/v", "/c/p2/v", "/c/p3/v"]);
        assert_eq!(matched(&providers, ["/c/p3/new", "/c/p1/new"], [1, 3]), [3, 1]);
        assert_eq!(matched(&providers, ["/c/p9/v", "/c/p1/new"], [1, 3]), [3, 1]);
        let disks = places(&["/d1", "/d2", "/d3"]);
        assert_eq!(matched(&disks, ["/d3.new", "/d1"], [1, 3]), [3, 1]);
        assert_eq!(matched(&disks, ["/d30", "/d10"], [1, 3]), [1, 3]);
    }

    #[test]
    fn a_directory_beside_another_node_is_pointed_out() {
        let places = places(&["/c/p1/v", "/c/p2/v", "/c/p3/v"]);
        let nearer = |path: &str| assignment(Path::new(path), NodeId(2), &places).nearer_path;
        assert_eq!(nearer("/c/p1/new").as_deref(), Some(&b"/c/p1/v"[..]));
        assert_eq!(nearer("/c/p1/v").as_deref(), Some(&b"/c/p1/v"[..]));
        assert_eq!([nearer("/c/p2/new"), nearer("/c/p4/v"), nearer("/x")], [None, None, None]);
    }
}
