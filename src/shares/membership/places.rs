//! Where each node is and has been. No I/O.
//!
//! Whoever had a place may have kept its shares. So a place counts as its node's for as long as a
//! layout lives of which it may have been given any.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::node::{LayoutId, NodeId, ObjectId};
use crate::shares::format::Keyring;

/// A point in the order in which objects are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct WritePoint {
    pub epoch: u64,
    pub serial: u64,
}

impl From<ObjectId> for WritePoint {
    fn from(id: ObjectId) -> Self {
        Self { epoch: id.epoch.number, serial: id.serial }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Places {
    /// Where each node was last written to. Of two at one place, the later has taken it over.
    current: Vec<(NodeId, PathBuf)>,
    /// Each with the newest layout of which it may have been given shares.
    earlier: BTreeMap<(NodeId, PathBuf), LayoutId>,
    /// From when on only the node's successor was written to.
    replaced: BTreeMap<NodeId, WritePoint>,
}

impl Places {
    /// Where the node was last written to.
    pub fn of(&self, node: NodeId) -> Option<&Path> {
        self.current().find(|(other, _)| *other == node).map(|(_, path)| path)
    }

    /// The node that was last written to there, unless it has gone elsewhere since.
    pub fn holder(&self, path: &Path) -> Option<NodeId> {
        self.current().filter(|(_, place)| *place == path).last().map(|(node, _)| node)
    }

    /// In the order of their arrival.
    pub fn current(&self) -> impl Iterator<Item = (NodeId, &Path)> {
        self.current.iter().map(|(node, path)| (*node, path.as_path()))
    }

    pub fn earlier(&self) -> impl Iterator<Item = (NodeId, &Path, LayoutId)> {
        self.earlier.iter().map(|((node, path), layout)| (*node, path.as_path(), *layout))
    }

    /// The earlier places, and then the current ones.
    pub fn all(&self) -> impl Iterator<Item = (NodeId, &Path)> {
        self.earlier().map(|(node, path, _)| (node, path)).chain(self.current())
    }

    /// A node other than `node` that is or was at `path`.
    pub fn other_at(&self, path: &Path, node: NodeId) -> Option<NodeId> {
        let others = self.all().filter(|(other, place)| *other != node && *place == path);
        others.last().map(|(other, _)| other)
    }

    pub fn replacements(&self) -> impl Iterator<Item = (NodeId, WritePoint)> {
        self.replaced.iter().map(|(node, point)| (*node, *point))
    }

    /// Whether a directory whose last share of the node is from `newest` has since been replaced.
    pub fn is_superseded(&self, node: NodeId, newest: WritePoint) -> bool {
        self.replaced.get(&node).is_some_and(|point| newest < *point)
    }

    /// The node is written to at `path` from now on, while `layout` is the current one.
    pub fn arrive(&mut self, node: NodeId, path: &Path, layout: LayoutId) {
        let left = self.current.extract_if(.., |(other, _)| *other == node).next();
        if let Some(left) = left.filter(|(_, old)| old != path) {
            self.earlier.insert(left, layout);
        }
        self.current.push((node, path.into()));
    }

    pub fn add_earlier(&mut self, node: NodeId, path: &Path, layout: LayoutId) {
        self.earlier.insert((node, path.into()), layout);
    }

    pub fn set_replaced(&mut self, node: NodeId, point: WritePoint) {
        self.replaced.insert(node, point);
    }

    /// Adds what a later state knew, for a volume that is rewound into `layout`.
    pub fn merge(&mut self, later: &Self, layout: LayoutId) {
        later.earlier().for_each(|(node, path, _)| self.add_earlier(node, path, layout));
        later.current().for_each(|(node, path)| self.arrive(node, path, layout));
        self.replaced.extend(&later.replaced);
    }

    /// Without the nodes and the earlier places whose layouts have ended.
    pub(in crate::shares) fn live(mut self, keyring: &Keyring) -> Self {
        self.current.retain(|(node, _)| keyring.has_node(*node));
        self.earlier
            .retain(|(node, _), id| keyring.has_node(*node) && keyring.layout(*id).is_some());
        self.replaced.retain(|node, _| keyring.has_node(*node));
        self
    }
}
