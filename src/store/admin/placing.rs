//! Which node a new directory becomes. No I/O.
//!
//! A rebuilt node has the very shares that it had. So whoever held one node must not be given the
//! next: each new directory is matched with the node that lay nearest to it.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::node::Url;
use crate::shares::NodeId;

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

/// From the widest part to the narrowest. That all directories lie under `/` says nothing.
fn parts(place: &Path) -> PathBuf {
    match place.strip_prefix("/") {
        Ok(folders) => folders.into(),
        Err(_) => Url::parse(place).map_or_else(|_| place.into(), |url| url.by_owner()),
    }
}

/// How many leading folders two paths have in common, counting a folder whose name only gained an
/// ending, such as `disk2.new`, as half of one.
fn nearness(new: &Path, old: &Path) -> usize {
    let (new, old) = (parts(new), parts(old));
    let mut parts = new.iter().zip(&old);
    let same = parts.clone().take_while(|(new, old)| new == old).count();
    let is_derived = parts.nth(same).is_some_and(|(new, old)| {
        let ending = new.as_bytes().strip_prefix(old.as_bytes());
        ending.and_then(<[u8]>::first).is_some_and(|next| !next.is_ascii_alphanumeric())
    });
    2 * same + usize::from(is_derived)
}

/// Gives each path one of the `lost` nodes, the nearest pairs first. There must be enough of them.
pub fn match_up(
    paths: &[&Path],
    lost: &[NodeId],
    places: &BTreeMap<NodeId, PathBuf>,
) -> Vec<NodeId> {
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

pub fn assignment(path: &Path, node: NodeId, places: &BTreeMap<NodeId, PathBuf>) -> Assignment {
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
}
