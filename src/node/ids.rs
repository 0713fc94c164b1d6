//! What volumes, nodes, layouts and objects are known by.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct VolumeId(pub [u8; 16]);

/// A node keeps its id through every reshape, and a rebuilt node takes over that of the lost one.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct NodeId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LayoutId(pub u64);

/// One writer's time as the writer. Numbers count up; the random `writer` tells apart two that
/// chose the same number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Epoch {
    pub number: u64,
    pub writer: u64,
}

impl Epoch {
    /// Whether the holder of `other` must stop on seeing this one. Of two equals, both stop.
    pub fn overtakes(self, other: Epoch) -> bool {
        self != other && self.number >= other.number
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Kind {
    Data,
    /// A part of a checkpoint.
    Checkpoint,
    /// Its files end in a note.
    Commit,
}

/// All of it is in the object's file name and bound into its tags. Newer objects sort later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(from = "StoredId", into = "StoredId")]
pub struct ObjectId {
    pub epoch: Epoch,
    pub serial: u64,
    /// The serial of the last commit that its writer knew to be acknowledged. Any one file thus
    /// proves that an older state is not the newest.
    pub floor: u64,
    pub kind: Kind,
    pub layout: LayoutId,
    /// Fresh for each object of a layout that encrypts.
    pub salt: Option<Salt>,
}

pub type Salt = [u8; 16];

#[derive(Serialize, Deserialize)]
struct StoredId(Epoch, u64, u64, StoredKind, LayoutId);

#[derive(Serialize, Deserialize)]
enum StoredKind {
    Data,
    Checkpoint,
    Commit,
    Salted(Kind, Salt),
}

impl From<ObjectId> for StoredId {
    fn from(id: ObjectId) -> Self {
        let kind = match (id.kind, id.salt) {
            (Kind::Data, None) => StoredKind::Data,
            (Kind::Checkpoint, None) => StoredKind::Checkpoint,
            (Kind::Commit, None) => StoredKind::Commit,
            (kind, Some(salt)) => StoredKind::Salted(kind, salt),
        };
        Self(id.epoch, id.serial, id.floor, kind, id.layout)
    }
}

impl From<StoredId> for ObjectId {
    fn from(StoredId(epoch, serial, floor, kind, layout): StoredId) -> Self {
        let (kind, salt) = match kind {
            StoredKind::Data => (Kind::Data, None),
            StoredKind::Checkpoint => (Kind::Checkpoint, None),
            StoredKind::Commit => (Kind::Commit, None),
            StoredKind::Salted(kind, salt) => (kind, Some(salt)),
        };
        Self { epoch, serial, floor, kind, layout, salt }
    }
}

impl fmt::Display for VolumeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl fmt::Display for LayoutId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}
