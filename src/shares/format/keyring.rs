//! The layouts whose keys we know.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::features::Features;
use super::header::Header;
use super::layout::Layout;
use super::tag::{self, TagKey};
use crate::node::{Fence, LayoutId, NodeId, VolumeId};

#[derive(Clone, Default)]
pub struct Keyring {
    /// Layouts that may hold data, oldest first.
    pub live: Vec<Arc<Layout>>,
    /// Keys of layouts that are gone. They tell which node missed a reshape, and which of its
    /// files can go.
    pub retired: BTreeMap<LayoutId, TagKey>,
    /// What new files are written with.
    pub features: Features,
}

impl Keyring {
    /// Opens every layout of which there are enough headers.
    pub(in crate::shares) fn from_headers(headers: &[&Header]) -> Self {
        let mut groups: Vec<Vec<&Header>> = Vec::new();
        for header in headers {
            match groups.iter_mut().find(|group| group[0].body.descriptor == header.body.descriptor)
            {
                Some(group) => group.push(header),
                None => groups.push(vec![header]),
            }
        }
        // Should a forged layout take the id of a real one, the one on more nodes is kept.
        groups.sort_by_key(|group| std::cmp::Reverse(group.len()));
        let mut keyring = Self::default();
        for layout in groups.into_iter().filter_map(Layout::open) {
            if keyring.layout(layout.id()).is_none() {
                keyring.live.push(Arc::new(layout));
            }
        }
        keyring.live.sort_by_key(|layout| layout.descriptor.generation);
        keyring
    }

    pub fn layout(&self, id: LayoutId) -> Option<&Arc<Layout>> {
        self.live.iter().find(|layout| layout.id() == id)
    }

    /// Whether a tag under one of these keys proves the header, and of which node it is then.
    pub(in crate::shares) fn node_proved_by(&self, header: &Header) -> Option<NodeId> {
        let key = self.key(header.body.descriptor.id)?;
        header.is_genuine(key).then(|| header.node())
    }

    /// Whether a commit in the layout `head` may speak for every live layout that has a signed lock.
    /// Anyone with enough nodes can make a layout and commits in it, which could say that the real
    /// one is being left for theirs, or theirs for the real one.
    pub fn lets_speak(&self, head: LayoutId) -> bool {
        let Some(at) = self.live.iter().position(|it| it.id() == head) else { return true };
        let (before, head, after) = (&self.live[..at], &self.live[at], &self.live[at + 1..]);
        before.iter().all(|it| !it.has_signed_lock() || head.follows(it))
            && after.iter().all(|it| !it.has_signed_lock() || it.follows(head))
    }

    pub fn has_node(&self, node: NodeId) -> bool {
        self.live.iter().any(|layout| layout.slot_of(node).is_some())
    }

    pub fn key(&self, id: LayoutId) -> Option<&TagKey> {
        self.layout(id).map(|layout| &layout.key).or_else(|| self.retired.get(&id))
    }

    pub(in crate::shares) fn volume(&self) -> Option<VolumeId> {
        self.live.first().map(|layout| layout.descriptor.volume)
    }

    pub(in crate::shares) fn is_genuine_fence(&self, node: NodeId, fence: &Fence) -> bool {
        let Some(volume) = self.volume() else { return false };
        let mut keys = self.live.iter().map(|layout| &layout.key).chain(self.retired.values());
        keys.any(|key| tag::equal(&key.fence_tag(volume, node, fence.epoch), &fence.tag))
    }
}
