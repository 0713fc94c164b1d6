//! Which directories may be given a node's shares.
//!
//! A directory that is taken for an absent node gets all of that node's shares. If it was another
//! node before, its owner then has two. So it is admitted by itself only if a tag under a live key
//! proves it, and it does not stand where another node was. The rest needs a person's word.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::member::Proof;
use super::{Cluster, Member, NodeId};

/// Why a directory that shows a node's files is read, but not written to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Doubt {
    /// It has only a header from before a refresh or reshape, or the name of a claim.
    WeakProof { in_own_place: bool },
    /// This other node was there, and has not turned up elsewhere.
    InPlaceOf(NodeId),
}

/// A directory that a tag under a live key proves to be a node.
struct Sighting {
    node: NodeId,
    path: PathBuf,
}

/// The node in whose place `seen` stands, unless that one has merely moved: to a new place, or to
/// that of a node which has moved in turn.
fn displaced(
    seen: &Sighting,
    places: &BTreeMap<NodeId, PathBuf>,
    sightings: &[Sighting],
) -> Option<NodeId> {
    let former = |it: &Sighting| {
        let is_at_home = places.get(&it.node) == Some(&it.path);
        let found = places.iter().find(|(_, path)| **path == it.path);
        found.map(|(node, _)| *node).filter(|_| !is_at_home)
    };
    let first = former(seen)?;
    let mut moved = first;
    for _ in 0..places.len() {
        if moved == seen.node {
            return None;
        }
        let Some(elsewhere) = sightings.iter().find(|it| it.node == moved) else { break };
        moved = former(elsewhere)?;
    }
    Some(first)
}

impl Cluster {
    /// Says whether that is news.
    pub fn set_place(&self, node: NodeId, path: &Path) -> bool {
        self.places.lock().insert(node, path.into()).is_none_or(|old| old != path)
    }

    /// Where the nodes of the live layouts were last written to.
    pub fn places(&self) -> BTreeMap<NodeId, PathBuf> {
        let (keyring, mut places) = (self.keyring(), self.places.lock().clone());
        places.retain(|node, _| keyring.has_node(*node));
        places
    }

    /// Why the member must not be given the shares of the node that it seems to be.
    pub fn doubt(&self, member: &Member) -> Option<Doubt> {
        let state = member.state();
        let (node, proof) = (state.id?, state.proof);
        let is_vouched_for = state.vouched_for == Some(node);
        drop(state);
        // A node that was removed gets no shares, and is only emptied.
        if is_vouched_for || !self.keyring().has_node(node) {
            return None;
        }
        let (seen, places) = (Sighting { node, path: member.node.path().into() }, self.places());
        if proof == Proof::Weak {
            let in_own_place = places.get(&node) == Some(&seen.path);
            let other = displaced(&seen, &places, &[]).map(Doubt::InPlaceOf);
            return other.or(Some(Doubt::WeakProof { in_own_place }));
        }
        let mut sightings = Vec::new();
        for other in self.members() {
            let state = other.state();
            if let Some(node) = state.id.filter(|_| state.proof == Proof::Live) {
                sightings.push(Sighting { node, path: other.node.path().into() });
            }
        }
        displaced(&seen, &places, &sightings).map(Doubt::InPlaceOf)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Nodes 1, 2 and 3 were at `a`, `b` and `c`. Gives the verdict on the first of `seen`.
    fn verdict(seen: &[(u64, &str)]) -> Option<u64> {
        let places = [(1, "a"), (2, "b"), (3, "c")].map(|(node, at)| (NodeId(node), at.into()));
        let sighting = |(node, at): &(u64, &str)| Sighting { node: NodeId(*node), path: at.into() };
        let sightings: Vec<Sighting> = seen.iter().map(sighting).collect();
        displaced(&sightings[0], &places.into(), &sightings).map(|node| node.0)
    }

    #[test]
    fn nodes_may_move_and_change_places() {
        assert_eq!(verdict(&[(2, "b")]), None);
        assert_eq!(verdict(&[(2, "new")]), None);
        assert_eq!(verdict(&[(2, "a"), (1, "b")]), None);
        assert_eq!(verdict(&[(2, "a"), (1, "c"), (3, "b")]), None);
        assert_eq!(verdict(&[(2, "a"), (1, "new")]), None);
    }

    #[test]
    fn no_node_takes_the_place_of_one_that_is_unaccounted_for() {
        assert_eq!(verdict(&[(2, "a"), (3, "c")]), Some(1));
        assert_eq!(verdict(&[(2, "a"), (2, "b")]), Some(1));
        assert_eq!(verdict(&[(2, "a"), (1, "c")]), Some(1));
    }
}
