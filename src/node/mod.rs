//! One node: the few operations that it must support, and the workers that run them.
//!
//! Each kind of node has a folder: `directory`, `s3`, and `sftp`, which also serves rclone.
//!
//! Any operation on a node may hang for ever. So callers never make one themselves: they hand
//! a job to the [`Node`] and wait on an `Inbox` for as long as they see fit.

mod backend;
mod directory;
mod disks;
mod file_system;
mod location;
mod mounts;
mod open_files;
mod remote;
mod s3;
mod sftp;
mod speed;
mod tally;
mod transfer;
mod worker;

pub use backend::{Attempt, Backend, Capacity, Entry, Requests, Review, is_removal_synced};
pub use directory::Access;
pub use disks::Disk;
pub use location::{Site, Url, split_list};
pub use mounts::{MOUNT_TABLE, Mount};
pub use speed::ReadSpeed;
pub use transfer::{Transfer, UploadLimit};
pub use worker::{Counters, Node, Rules, Work, is_full};
