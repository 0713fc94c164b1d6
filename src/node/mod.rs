//! One node, behind one interface. It knows nothing of codes, or of what objects hold.
//!
//! The layers above have a [`Node`]. They put, read, list and delete objects and the small files
//! beside them, look for fences, and go by its [`Profile`]. They never learn what kind it is.
//!
//! Each kind implements `Backend` in a folder of its own: `directory`, `s3`, and `sftp`, which
//! also serves rclone.
//!
//! Any operation on a node may hang for ever. So callers never make one themselves: they hand
//! the node a job, and wait for its result for as long as they see fit.

mod backend;
mod directory;
#[cfg(any(test, feature = "internals"))]
pub mod hooks;
mod ids;
mod journal;
pub mod names;
mod objects;
mod profile;
mod remote;
mod s3;
mod sftp;
mod site;
mod system;
mod transfer;
mod worker;

pub use backend::{Attempt, Capacity, Entry, Requests, Review};
pub use directory::access::Access;
pub use ids::{Epoch, Kind, LayoutId, NodeId, ObjectId, Salt, VolumeId};
pub use journal::label::{MAX_STAGED_BYTES, STAGING_PADDING_BYTES};
pub use journal::state::{StagingOffer, StagingPolicy};
pub use names::{CopyNumber, Fence, Folder};
pub use objects::{CopyLocation, Folders, Listing, StoredCopy, layout_of_shares};
pub use profile::Profile;
pub use site::{Site, Url, by_owner, split_list};
pub use system::disks::Disk;
pub use system::mounts::{MOUNT_TABLE, Mount};
pub use transfer::UploadLimit;
pub use worker::{Counters, Node, Rules, Work, is_full, is_refusal};
