//! The journal file: how a node stages small commits.
//!
//! A new file costs a disk a create, a write and two syncs. So when small commits come in a burst,
//! a node that can overwrite in place gets one file of zeros, and each commit goes into that as a
//! *record*, with one write and one sync. Each node decides by itself.
//!
//! Only a directory on a local disk is written to in this way. But any node is searched for journal
//! files, since a directory can be reached through a server, or be copied to a bucket.

#[cfg(any(test, feature = "internals"))]
pub mod hooks;
pub mod label;
pub mod scan;
pub mod state;
pub mod write;
