//! What the two sides say. Any change here, or in a type used here, needs a new `frame::VERSION`.

use serde::{Deserialize, Serialize};

use crate::fs::{Difference, DifferenceTally, Snapshot, SnapshotInfo};
use crate::store::{
    Assignment, Findings, Neighbours, NodeId, Recipients, ScrubStart, Status, VolumeId,
};
use crate::volume::error::Result;
use crate::volume::paths::Location;
use crate::volume::retention::Retention;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    Opening,
    /// A command has the volume open, without a mount.
    Unmounted,
    Mounted {
        point: Vec<u8>,
        device: String,
    },
    Closing,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Greeting {
    pub stage: Stage,
    pub volume: VolumeId,
    /// Every directory that the host has been given.
    pub directories: Vec<Location>,
    /// The host's source of randomness, by its name on the command line.
    pub entropy: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct NewLayout {
    /// As `Design::to_bytes` gives it.
    pub code: Vec<u8>,
    /// For a volume that is to get a passphrase.
    pub recipients: Option<Recipients>,
    pub add: Vec<Location>,
    pub remove: Vec<NodeId>,
}

/// A directory, and the node that it is to be.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NewNode {
    pub node: NodeId,
    pub location: Location,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ControlRequest {
    Status,
    Scrub(ScrubStart),
    /// Which lost node each directory would become.
    PlanRebuild {
        onto: Vec<Location>,
    },
    PlanReplacement(NewNode),
    Repair {
        replacements: Vec<NewNode>,
    },
    /// Lasts until the client ends it.
    Hold,
    Upgrade,
    /// It carries public and signing keys, and nothing that opens a lock.
    ChangePassphrase(Recipients),
    CreateSnapshot {
        name: Vec<u8>,
    },
    DeleteSnapshot {
        name: Vec<u8>,
    },
    ListSnapshots,
    CheckReshape(NewLayout),
    /// Only switches the layout: `Migrate` moves the data.
    BeginReshape(NewLayout),
    Migrate,
    Unmount {
        force: bool,
    },
    /// From one snapshot to another, or else to the live tree.
    Diff {
        old: Vec<u8>,
        new: Option<Vec<u8>>,
    },
    RollBack {
        name: Vec<u8>,
    },
    Prune {
        retention: Retention,
        is_dry_run: bool,
    },
    /// It carries the same as `ChangePassphrase`.
    SignLock(Recipients),
    /// What a rollback would give up.
    PlanRollback {
        name: Vec<u8>,
    },
}

impl ControlRequest {
    /// Whether it begins a change that its command must go on to report.
    pub fn is_change(&self) -> bool {
        matches!(
            self,
            Self::Repair { .. }
                | Self::Upgrade
                | Self::ChangePassphrase(_)
                | Self::SignLock(_)
                | Self::CreateSnapshot { .. }
                | Self::DeleteSnapshot { .. }
                | Self::BeginReshape(_)
                | Self::RollBack { .. }
                | Self::Prune { is_dry_run: false, .. }
        )
    }

    /// Whether it is long, and can end halfway.
    pub fn can_stop(&self) -> bool {
        matches!(self, Self::Scrub(_) | Self::Repair { .. } | Self::Migrate | Self::Diff { .. })
    }
}

/// Part of an answer. Lists come item by item, so that no frame grows with the volume.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ControlEvent {
    Progress {
        done: u64,
        total: u64,
    },
    Status(Box<Status>),
    Verdict(Box<Findings>),
    UnreadablePath(Vec<u8>),
    Snapshot(SnapshotInfo),
    Expired(Snapshot),
    Difference(Difference),
    Assignment(Assignment),
    Neighbours(Neighbours),
    /// The hold has begun.
    Held,
    Warning(String),
    Tally(DifferenceTally),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ControlReply {
    Greeting(Greeting),
    Event(ControlEvent),
    End(Result<()>),
}

/// Receives the answer to a request.
pub trait Listener {
    fn hear(&mut self, event: ControlEvent);
    /// Asked often. Once it is true, the request ends as interrupted.
    fn wants_to_stop(&self) -> bool;
}
