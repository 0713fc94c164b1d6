//! One backing directory: the few operations that it must support, and the workers that run them.
//!
//! Any operation on a directory may hang for ever. So callers never make one themselves: they hand
//! a job to the [`Node`] and wait on an [`Inbox`] for as long as they see fit.

mod backend;
mod directory;
mod disks;
mod file_system;
mod mounts;
mod open_files;
mod runtime;
mod tally;
mod threads;
mod worker;

pub use backend::{Backend, Capacity, Entry, NewFile, Site, is_removal_synced};
pub use directory::Access;
pub use disks::Disk;
pub use mounts::{MOUNT_TABLE, Mount};
pub use runtime::{Bell, Inbox, Job, Lane, Runtime};
pub use threads::Threads;
pub use worker::{Counters, Node, Work, is_full};
