//! Which node a new directory becomes. No I/O.
//!
//! A rebuilt node has the very shares that it had. So whoever held one node must not be given the
//! next: each new directory is matched with the node that lay nearest to it.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::nodes::path_bytes;
use crate::node::by_owner;
use crate::shares::{NodeId, Places};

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

/// A directory that a reshape adds, and a place that it lies with, of a node that stays.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Neighbours {
    pub added: Vec<u8>,
    pub place: Vec<u8>,
    /// Otherwise that place gets no share of the new layout.
    pub is_in_use: bool,
}

/// How many leading folders two paths have in common, counting a folder whose name only gained an
/// ending, such as `disk2.new`, as half of one.
fn nearness(new: &Path, old: &Path) -> usize {
    let (new, old) = (by_owner(new), by_owner(old));
    let mut parts = new.iter().zip(&old);
    let same = parts.clone().take_while(|(new, old)| new == old).count();
    let is_derived = parts.nth(same).is_some_and(|(new, old)| {
        let ending = new.as_bytes().strip_prefix(old.as_bytes());
        ending.and_then(<[u8]>::first).is_some_and(|next| !next.is_ascii_alphanumeric())
    });
    2 * same + usize::from(is_derived)
}

/// How near `path` is to the nearest place that the node has had.
fn to_any(path: &Path, node: NodeId, places: &Places) -> usize {
    let own = places.all().filter(|(other, _)| *other == node);
    own.map(|(_, place)| nearness(path, place)).max().unwrap_or(0)
}

/// The one of `others` that `path` is, or else lies nearest to, if that is nearer than `own`.
fn lies_with<'a>(
    path: &Path,
    own: usize,
    others: impl Iterator<Item = (NodeId, &'a Path)>,
    places: &Places,
) -> Option<&'a Path> {
    let (_, nearest) = others.max_by_key(|(_, place)| (*place == path, nearness(path, place)))?;
    let near = nearness(path, nearest);
    // Nodes that lie side by side, as disks under one folder do, tell nothing of who has which.
    let side_by_side = places.current().filter(|(_, it)| nearness(path, it) == near).count() > 1;
    (nearest == path || (near > own && !side_by_side)).then_some(nearest)
}

/// Gives each path one of the `lost` nodes, the nearest pairs first. There must be enough of them.
pub fn match_up(paths: &[&Path], lost: &[NodeId], places: &Places) -> Vec<NodeId> {
    let mut pairs = Vec::new();
    for (index, path) in paths.iter().enumerate() {
        for node in lost {
            let is_in_own_place = places.holder(path) == Some(*node);
            let to_last = places.of(*node).map_or(0, |place| nearness(path, place));
            pairs.push(((is_in_own_place, to_any(path, *node, places), to_last), index, *node));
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

pub fn assignment(path: &Path, node: NodeId, places: &Places) -> Assignment {
    let others = places.all().filter(|(other, _)| *other != node);
    let nearer = lies_with(path, to_any(path, node, places), others, places);
    Assignment {
        node,
        old_path: places.of(node).map(path_bytes).unwrap_or_default(),
        // At its own place a node gets nothing that it has not had there.
        nearer_path: nearer.filter(|_| places.holder(path) != Some(node)).map(path_bytes),
    }
}

/// For a new node at `path`, beside those that are `staying`.
pub fn neighbours(path: &Path, staying: &[NodeId], places: &Places) -> Option<Neighbours> {
    let stays = |(node, _): &(NodeId, &Path)| staying.contains(node);
    let in_use = lies_with(path, 0, places.current().filter(stays), places);
    let place = in_use.or_else(|| lies_with(path, 0, places.all().filter(stays), places))?;
    let is_in_use = in_use.is_some();
    Some(Neighbours { added: path_bytes(path), place: path_bytes(place), is_in_use })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shares::LayoutId;

    fn places(paths: &[&str]) -> Places {
        let mut places = Places::default();
        for (node, path) in (1..).zip(paths) {
            places.arrive(NodeId(node), path.as_ref(), LayoutId(0));
        }
        places
    }

    fn matched(places: &Places, new: [&str; 2], lost: [u64; 2]) -> Vec<u64> {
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
    fn a_url_is_near_those_of_its_account_or_server() {
        let places = places(&["s3://b/v?profile=p", "sftp://me@h/v", "rclone:r:v", "/v"]);
        assert_eq!(matched(&places, ["rclone:r:w", "s3://c/w?profile=p"], [1, 3]), [3, 1]);
        let is_near = |new: &str, node| {
            assignment(Path::new(new), NodeId(node), &places).nearer_path.is_some()
        };
        assert!(is_near("s3://c/w?profile=p", 2) && is_near("sftp://you@h/w", 1));
        assert!(!is_near("s3://b/v?profile=q", 2) && !is_near("/w", 1));
    }

    #[test]
    fn a_directory_beside_another_node_is_pointed_out() {
        let places = places(&["/c/p1/v", "/c/p2/v", "/c/p3/v"]);
        let nearer = |path: &str| assignment(Path::new(path), NodeId(2), &places).nearer_path;
        assert_eq!(nearer("/c/p1/new").as_deref(), Some(&b"/c/p1/v"[..]));
        assert_eq!(nearer("/c/p1/v").as_deref(), Some(&b"/c/p1/v"[..]));
        assert_eq!([nearer("/c/p2/new"), nearer("/c/p4/v"), nearer("/x")], [None, None, None]);
    }

    #[test]
    fn earlier_places_count_like_current_ones() {
        let mut places = places(&["/c/p1/v", "/c/p2/v", "/c/p3/v"]);
        for (node, path) in [(1, "/c/p4/v"), (1, "/c/p5/v"), (3, "/c/p1/w"), (3, "/c/p3/v")] {
            places.arrive(NodeId(node), path.as_ref(), LayoutId(0));
        }
        let nearer =
            |path: &str, node| assignment(path.as_ref(), NodeId(node), &places).nearer_path;
        assert_eq!(nearer("/c/p4/new", 2).as_deref(), Some(&b"/c/p4/v"[..]));
        assert!(nearer("/c/p1/new", 2).is_some() && nearer("/c/p1/v", 3).is_some());
        assert_eq!(nearer("/c/p4/new", 1), None);
        assert_eq!(matched(&places, ["/c/p9/v", "/c/p4/new"], [1, 2]), [2, 1]);

        let is_in_use = |path: &str, staying: [u64; 2]| {
            neighbours(path.as_ref(), &staying.map(NodeId), &places).map(|it| it.is_in_use)
        };
        assert_eq!(is_in_use("/c/p5/new", [1, 2]), Some(true));
        assert_eq!(is_in_use("/c/p4/new", [1, 2]), Some(false));
        assert_eq!([is_in_use("/c/p5/new", [2, 3]), is_in_use("/c/p9/v", [1, 2])], [None, None]);
    }
}
