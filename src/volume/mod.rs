//! A volume in a running process: opening it, its lock, and the requests of an administrator.
//!
//! It knows nothing of FUSE. It is all that the commands see of the layers below, so it passes on
//! the types that they need.

mod book;
pub mod control;
mod error;
mod events;
mod handler;
pub mod hints;
mod mount_point;
mod mounted;
mod observer;
mod open;
mod opening;
pub mod options;
pub mod paths;
mod poll;
mod retention;
mod schedule;
mod state;
pub mod table;

pub use crate::store::{
    Assignment, Cost, EarlierStates, EntropySource, Features, Findings, Health, Identity, Leftover,
    Neighbours, NodeFault, NodeId, NodeState, NodeStatus, Passphrase, PassphraseSource, PublicKeys,
    Recipient, Recipients, Requests, Rewind, ScrubStart, Status, Stray, VolumeId,
};
pub use book::{Book, BookEntry, NamedVolume, VolumeName};
pub use error::{Context, Error, ErrorKind, Result};
pub use mount_point::{MountPoint, check_apart};
pub use mounted::MountedVolume;
pub use open::OpenVolume;
pub use opening::{Opening, Sharing};
pub use options::VolumeOptions;
pub use paths::Location;
pub use poll::poll;
pub use retention::{Period, Retention};
pub use state::StoredState;

/// The files of an open volume, for a command that reads them without a mount.
pub mod files {
    pub use crate::fs::{
        Attributes, Difference, DifferenceTally, Error, FileKind, Filesystem, Harm, InodeId,
        Losses, Origin, Snapshot, SnapshotInfo, Time,
    };
}

/// What the system tells of the place where a node lies.
pub mod system {
    pub use crate::node::{Access, Disk, Mount, Review};
}
