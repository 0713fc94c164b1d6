//! Which directories may be given a node's shares.
//!
//! A directory that is taken for an absent node gets all of that node's shares. If it was another
//! node before, its owner then has two. So it is admitted by itself only if a tag under a live key
//! proves it, and it does not stand where another node was. The rest needs a person's word.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::identity::Proof;
use super::member::Member;
use crate::shares::format::ids::NodeId;
use crate::shares::format::keyring::Keyring;

/// Why a directory that shows a node's files is read, but not written to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Doubt {
    /// It has only a header from before a refresh or reshape, or the name of a fence.
    WeakProof { in_own_place: bool },
    /// This other node was there, and has not turned up elsewhere.
    InPlaceOf(NodeId),
}

/// Where each node was last written to.
pub type Places = BTreeMap<NodeId, PathBuf>;

/// A directory that shows the files of a node.
struct Sighting {
    node: NodeId,
    path: PathBuf,
}

/// The node in whose place `seen` stands, unless that one has merely moved: to a new place, or to
/// that of a node which has moved in turn.
fn displaced(seen: &Sighting, places: &Places, sightings: &[Sighting]) -> Option<NodeId> {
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

/// Why `member` must not be given the shares of the node that it seems to be.
pub fn doubt(
    member: &Member,
    members: &[Arc<Member>],
    places: &Places,
    keyring: &Keyring,
) -> Option<Doubt> {
    let (seen, proof) = sighting(member)?;
    // A node that was removed gets no shares, and is only emptied.
    if member.state().identity.is_vouched_for() || !keyring.has_node(seen.node) {
        return None;
    }
    if proof == Proof::Weak {
        let in_own_place = places.get(&seen.node) == Some(&seen.path);
        let other = displaced(&seen, places, &[]).map(Doubt::InPlaceOf);
        return other.or(Some(Doubt::WeakProof { in_own_place }));
    }
    let all = members.iter().filter_map(|member| sighting(member));
    let proved: Vec<Sighting> = all.filter(|it| it.1 == Proof::Live).map(|it| it.0).collect();
    displaced(&seen, places, &proved).map(Doubt::InPlaceOf)
}

fn sighting(member: &Member) -> Option<(Sighting, Proof)> {
    let identity = &member.state().identity;
    Some((Sighting { node: identity.id()?, path: member.path().into() }, identity.proof()))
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
