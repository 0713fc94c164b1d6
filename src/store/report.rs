//! What the log tells its callers about health, space and long operations.

use serde::{Deserialize, Serialize};

use super::index::span::Span;
use crate::node::Counters;
use crate::shares::{NodeFault, NodeId, PublicKeys, VolumeId};

/// The state of the worst stored object.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Health {
    Healthy,
    /// Redundancy is reduced, but everything can be read.
    Degraded,
    /// Something cannot be read.
    #[default]
    Failed,
}

impl Health {
    pub fn name(self) -> &'static str {
        match self {
            Self::Healthy => "healthy",
            Self::Degraded => "degraded",
            Self::Failed => "failed",
        }
    }
}

/// The one word that sums up a node's faults and what it holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum NodeState {
    /// Present, with every share that it should hold.
    Healthy,
    /// Present, but it lacks shares. A writable mount fills them in by itself.
    Stale,
    /// Present, with bad shares or a bad header. `repair` rewrites them.
    Damaged,
    /// Readable, but out of space.
    Full,
    /// Readable, but it refuses or fails writes.
    Unwritable,
    /// Its directory does not answer in time.
    Unresponsive,
    /// It holds another history of this volume, and is left alone.
    Forked,
    /// No given directory is this node.
    #[default]
    Missing,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct NodeStatus {
    pub id: NodeId,
    /// The bytes of its path. For a missing node, where it was last seen.
    pub path: Vec<u8>,
    /// Where it was last written to, if that is known.
    pub last_path: Vec<u8>,
    /// Where else it may have been given shares of a live layout.
    pub earlier_paths: Vec<Vec<u8>>,
    pub state: NodeState,
    /// All that keeps it out.
    pub faults: Vec<NodeFault>,
    /// A reshape is moving the data off this node.
    pub leaving: bool,
    /// It was absent when a refresh or reshape ended, and still holds the old shares.
    pub holds_old_shares: bool,
    /// Objects of which it lacks a good file.
    pub objects_behind: u64,
    /// The size of its files of live objects.
    pub stored_bytes: u64,
    pub free_bytes: Option<u64>,
    /// How much more it must have free before deletions can be stored again.
    pub lacking_bytes: u64,
    /// The file system that holds it, to tell which nodes share one.
    pub device: Option<u64>,
    /// Since the volume was opened.
    pub counters: Counters,
    /// The size of the files that are on their way to it.
    pub uploading_bytes: u64,
    /// What a small read has lately taken.
    pub latency_seconds: Option<f64>,
    /// It is so much slower or further than the rest that reads prefer the others.
    pub slow: bool,
}

impl NodeStatus {
    /// Why it is missing or unresponsive.
    pub fn absence(&self) -> Option<&NodeFault> {
        self.faults.iter().find(|fault| fault.is_absence())
    }

    /// Why its directory is read, but needs a person's word to be written to.
    pub fn quarantine(&self) -> Option<&NodeFault> {
        self.faults.iter().find(|fault| fault.is_quarantine())
    }
}

/// A given directory that shows no node, and where none is known to have been.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Stray {
    pub path: Vec<u8>,
    pub absence: NodeFault,
}

/// Sizes in bytes of file data, that is before encoding.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Space {
    /// Live data and metadata.
    pub used: u64,
    /// What can still be stored.
    pub available: u64,
    /// Dead data that the cleaner has yet to give back.
    pub reclaimable: u64,
}

/// A reshape or refresh that is under way.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Migration {
    /// The code that is being left, as `Design::to_bytes` gives it.
    pub old_code: Vec<u8>,
    pub moved_bytes: u64,
    pub remaining_bytes: u64,
}

/// The states that are kept beside the current one.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct EarlierStates {
    pub count: u64,
    /// The objects that only they need.
    pub objects: u64,
    /// The size of those, before encoding.
    pub bytes: u64,
    /// The nodes that are behind, and whose last state is kept with all its data.
    pub kept_for: Vec<NodeId>,
    /// Such a state was given up for space.
    pub given_up: bool,
}

/// A mount that keeps up with a writer elsewhere.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Following {
    /// Why it could not read the newest commit just now.
    pub problem: Option<String>,
}

/// The state that a volume was opened at.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StateId {
    /// Of its commit.
    pub serial: u64,
    /// In seconds since 1970. The first release stored none.
    pub time: Option<u64>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Status {
    pub volume: VolumeId,
    pub health: Health,
    /// How many more nodes the worst stored object can lose. Negative when it cannot be read.
    pub margin: i64,
    /// The code that new data is stored with, as `Design::to_bytes` gives it.
    pub code: Vec<u8>,
    /// Who can open it, if it has a passphrase.
    pub recipients: Option<PublicKeys>,
    /// The nodes of that code in slot order, then those that are leaving.
    pub nodes: Vec<NodeStatus>,
    pub strays: Vec<Stray>,
    /// Nodes that were removed while absent, and so still hold old shares.
    pub unpurged: Vec<NodeId>,
    pub space: Space,
    /// Data and records that were taken in, and that a quorum does not have yet.
    pub unsent_bytes: u64,
    pub earlier: EarlierStates,
    /// The features of the format that are on.
    pub features: Vec<String>,
    pub objects: u64,
    /// Some folders are not listed yet, and are taken to hold what was once written to them.
    pub is_listing: bool,
    pub is_opened_read_only: bool,
    /// Why changes are refused, unless the volume takes them or was opened read-only.
    pub read_only_reason: Option<String>,
    pub following: Option<Following>,
    pub migration: Option<Migration>,
    /// When the last whole scrub ended, in seconds since 1970.
    pub last_scrub: Option<u64>,
    /// How far a scrub has come that is under way or was interrupted.
    pub scrubbed_percent: Option<u8>,
}

/// The outcome of a scrub or repair.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Findings {
    pub checked_bytes: u64,
    /// For each present node with any: the shares that were bad or missing.
    pub bad_shares: Vec<(NodeId, u64)>,
    /// For each node with any: the shares that were not checked, since it could not be reached.
    pub unchecked_shares: Vec<(NodeId, u64)>,
    /// What an interrupted scrub had found sound, and this one left out.
    pub skipped_bytes: u64,
    /// Bytes written to mend them. A scrub writes none.
    pub repaired_bytes: u64,
    /// Live data that cannot be read, in address order. It can be too long to send to a command.
    #[serde(skip)]
    pub unreadable: Vec<Span>,
    pub unreadable_bytes: u64,
    /// The volume's state afterwards.
    pub status: Status,
}

/// Hears how far a long operation has come: bytes done, then bytes in all.
/// Returning `false` ends the operation with `Error::Interrupted`; it can be run again.
pub type Progress<'a> = &'a mut dyn FnMut(u64, u64) -> bool;
