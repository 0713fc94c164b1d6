//! Which node a directory is, and on whose word.

use super::fault::NodeFault;
use crate::node::{NodeId, ObjectId};

/// What a member's identity rests on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum IdentityProof {
    /// What others may have too: a header under a retired key, or a name that any listing shows.
    #[default]
    Weak,
    /// The tag of a header or a share, under a live key.
    Live,
}

#[derive(Default)]
pub struct NodeIdentity {
    /// Who it proved to be when last surveyed. Without a proof it is absent.
    proved: Option<(IdentityProof, NodeId)>,
    last_id: Option<NodeId>,
    /// A person has said that this directory is that node.
    vouched_for: Option<NodeId>,
    /// Its newest object with a right tag, when that was last looked for.
    witness: Option<ObjectId>,
    is_replaced: bool,
    unproven_object: Option<ObjectId>,
    /// Its node was removed or rebuilt elsewhere on purpose, so no one misses a node here.
    pub is_dismissed: bool,
    /// We made it a node, so no name of an object has been used in it.
    pub is_blank: bool,
    /// Why the directory could not be listed.
    pub problem: Option<NodeFault>,
}

impl NodeIdentity {
    pub fn id(&self) -> Option<NodeId> {
        self.proved.map(|(_, id)| id)
    }

    /// Who it last proved to be, also while it is absent.
    pub fn last_id(&self) -> Option<NodeId> {
        self.last_id
    }

    pub fn proof(&self) -> IdentityProof {
        self.proved.map_or(IdentityProof::Weak, |(proof, _)| proof)
    }

    pub fn is_vouched_for(&self) -> bool {
        self.vouched_for.is_some() && self.vouched_for == self.id()
    }

    /// Another directory has become this node. This one is still read, but never written to.
    pub fn is_replaced(&self) -> bool {
        self.is_replaced
    }

    pub fn witness(&self) -> Option<ObjectId> {
        self.witness
    }

    /// If it has no proof of who it is but a header of this volume: its newest object in that
    /// header's layout.
    pub fn unproven_object(&self) -> Option<ObjectId> {
        self.unproven_object
    }

    pub fn set_proved(&mut self, proof: IdentityProof, id: NodeId) {
        if self.id() != Some(id) {
            self.witness = None;
            self.is_replaced &= self.last_id == Some(id);
        }
        self.proved = Some((proof, id));
        self.last_id = Some(id);
        self.unproven_object = None;
    }

    pub fn set_absent(&mut self, unproven_object: Option<ObjectId>) {
        self.proved = None;
        self.unproven_object = unproven_object;
    }

    /// For a directory that was emptied of all our files.
    pub fn forget(&mut self) {
        self.proved = None;
        self.last_id = None;
    }

    /// A person has said that the directory is this node.
    pub fn vouch(&mut self, id: NodeId) {
        self.vouched_for = Some(id);
        self.is_replaced = false;
    }

    pub fn set_replaced(&mut self) {
        self.vouched_for = None;
        self.is_replaced = true;
    }

    /// What a look at a directory away from its node's place has shown.
    pub fn set_witness(&mut self, witness: ObjectId, is_replaced: bool) {
        self.witness = Some(witness);
        self.is_replaced = is_replaced && !self.is_vouched_for();
    }
}
