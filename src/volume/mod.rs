//! A volume in a running process: opening it, its lock, and the requests of an administrator.
//!
//! It knows nothing of FUSE. It is all that the commands see of the layers below, so it passes on
//! the types that they need.

pub mod book;
pub mod control;
mod error;
mod handler;
mod mount_point;
mod mounted;
mod open;
mod opening;
pub mod options;
pub mod paths;
mod poll;
mod state;
pub mod table;

pub use crate::store::{
    Assignment, Cost, Doubt, EarlierStates, EntropySource, Features, Health, Identity, NodeId,
    NodeState, NodeStatus, Passphrase, PassphraseSource, Recipients, Requests, Rewind, Status,
    VolumeId,
};
pub use error::{Context, Error, ErrorKind, Result};
pub use mount_point::{MountPoint, check_apart};
pub use mounted::{Closed, MountedVolume};
pub use open::OpenVolume;
pub use opening::{Opening, Sharing};
pub use options::Options;
pub use poll::poll_now;
pub use state::StoredState;

/// The files of an open volume, for a command that reads them without a mount.
pub mod files {
    pub use crate::fs::{
        Attributes, Error, Filesystem, Harm, InodeId, Kind, Losses, SnapshotInfo, Time,
    };
}

/// What the system tells of the place where a node lies.
pub mod system {
    pub use crate::node::{Access, Disk, Mount, Review};
}
