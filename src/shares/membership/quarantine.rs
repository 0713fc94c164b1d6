//! Which directories may be given a node's shares. No I/O.
//!
//! A directory that is taken for an absent node gets all of that node's shares. If it was another
//! node before, its owner then has two. So it is admitted by itself only if a tag under a live key
//! proves it, and it lies at the node's place. Anywhere else it must also have a share from after
//! the node's last replacement, and lie where no other node has been, unless nodes have merely
//! changed places. The rest needs a person's word.

use std::path::PathBuf;
use std::sync::Arc;

use super::fault::NodeFault;
use super::identity::IdentityProof;
use super::member::Member;
use super::places::{Places, WritePoint};
use crate::node::NodeId;
use crate::shares::format::Keyring;

/// A directory that shows the files of a node.
struct Claimant {
    node: NodeId,
    path: PathBuf,
    proof: IdentityProof,
    /// Its newest share with a right tag. It is looked for only away from the node's place.
    witness: Option<WritePoint>,
}

impl Claimant {
    fn of(member: &Member) -> Option<Self> {
        let identity = &member.state().identity;
        Some(Self {
            node: identity.id()?,
            path: member.path().into(),
            proof: identity.proof(),
            witness: identity.witness().map(WritePoint::from),
        })
    }

    /// What speaks against it, wherever the other nodes are.
    fn weakness(&self, places: &Places) -> Option<NodeFault> {
        let in_own_place = places.holder(&self.path) == Some(self.node);
        match self.witness {
            _ if self.proof == IdentityProof::Weak => Some(NodeFault::WeakProof { in_own_place }),
            _ if in_own_place || places.of(self.node).is_none() => None,
            None => Some(NodeFault::WeakProof { in_own_place }),
            Some(newest) => places.is_superseded(self.node, newest).then_some(NodeFault::Replaced),
        }
    }

    /// Whether the node of its place is at that of another, and so on, until one is at its own. A
    /// node that is anywhere else may be a copy, and proves nothing of the place that it left.
    fn has_changed_places(&self, places: &Places, all: &[Claimant]) -> bool {
        let mut path = &self.path;
        for _ in all {
            let Some(moved) = places.holder(path) else { return false };
            if moved == self.node {
                return true;
            }
            let is_sound = |it: &&Claimant| it.node == moved && it.weakness(places).is_none();
            let Some(elsewhere) = all.iter().find(is_sound) else { return false };
            path = &elsewhere.path;
        }
        false
    }

    /// `all` includes this one.
    fn quarantine(&self, places: &Places, all: &[Claimant]) -> Option<NodeFault> {
        let weakness = self.weakness(places);
        let may_lie_here = places.holder(&self.path) == Some(self.node)
            || (weakness.is_none() && self.has_changed_places(places, all));
        let other = places.other_at(&self.path, self.node).filter(|_| !may_lie_here);
        other.map(NodeFault::InPlaceOf).or(weakness)
    }
}

/// Why `member` must not be given the shares of the node that it seems to be.
pub fn of(
    member: &Member,
    members: &[Arc<Member>],
    places: &Places,
    keyring: &Keyring,
) -> Option<NodeFault> {
    let seen = Claimant::of(member)?;
    // A node that was removed gets no shares, and is only emptied.
    if member.state().identity.is_vouched_for() || !keyring.has_node(seen.node) {
        return None;
    }
    let all: Vec<Claimant> = members.iter().filter_map(|member| Claimant::of(member)).collect();
    seen.quarantine(places, &all)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::node::LayoutId;

    const NOW: WritePoint = WritePoint { epoch: 2, serial: 9 };

    /// Nodes 1, 2 and 3 began at `a`, `b` and `c`, and then made these moves.
    fn after(moves: &[(u64, &str)]) -> Places {
        let mut places = Places::default();
        for (node, path) in [(1, "a"), (2, "b"), (3, "c")].iter().chain(moves) {
            places.arrive(NodeId(*node), path.as_ref(), LayoutId(0));
        }
        places
    }

    fn whole(&(node, path): &(u64, &str)) -> Claimant {
        Claimant {
            node: NodeId(node),
            path: path.into(),
            proof: IdentityProof::Live,
            witness: Some(NOW),
        }
    }

    /// The verdict on the first of `seen`.
    fn verdict(places: &Places, seen: &[(u64, &str)]) -> Option<NodeFault> {
        let all: Vec<Claimant> = seen.iter().map(whole).collect();
        all[0].quarantine(places, &all)
    }

    #[test]
    fn nodes_may_move_and_change_places() {
        let places = after(&[]);
        assert_eq!(verdict(&places, &[(2, "b")]), None);
        assert_eq!(verdict(&places, &[(2, "new")]), None);
        assert_eq!(verdict(&places, &[(2, "a"), (1, "b")]), None);
        assert_eq!(verdict(&places, &[(2, "a"), (1, "c"), (3, "b")]), None);
        assert_eq!(verdict(&after(&[(2, "new")]), &[(2, "b")]), None);
        let swapped = after(&[(2, "a"), (1, "b")]);
        assert_eq!(verdict(&swapped, &[(2, "a")]), None);
        assert_eq!(verdict(&swapped, &[(2, "b"), (1, "a")]), None);
    }

    #[test]
    fn no_node_takes_a_place_that_another_has_had() {
        let in_place_of_the_first = Some(NodeFault::InPlaceOf(NodeId(1)));
        for other in [(3, "c"), (2, "b"), (1, "c"), (1, "copy")] {
            assert_eq!(verdict(&after(&[]), &[(2, "a"), other]), in_place_of_the_first);
        }
        assert_eq!(verdict(&after(&[(1, "new")]), &[(2, "a"), (1, "new")]), in_place_of_the_first);
        assert_eq!(verdict(&after(&[(1, "b")]), &[(2, "b")]), in_place_of_the_first);
    }

    #[test]
    fn away_from_its_place_a_node_needs_a_share_from_after_its_replacement() {
        let mut places = after(&[(1, "new")]);
        places.set_replaced(NodeId(1), NOW);
        let quarantine =
            |path, witness| Claimant { witness, ..whole(&(1, path)) }.quarantine(&places, &[]);
        for path in ["a", "elsewhere"] {
            assert_eq!(quarantine(path, Some(NOW)), None);
            assert_eq!(
                quarantine(path, Some(WritePoint { epoch: 1, serial: 99 })),
                Some(NodeFault::Replaced)
            );
            assert_eq!(quarantine(path, None), Some(NodeFault::WeakProof { in_own_place: false }));
        }
        assert_eq!(quarantine("new", None), None);
    }
}
