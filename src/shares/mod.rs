//! One object to and from n nodes: encoding, tags, read plans, health and repair.
//!
//! A [`Cluster`] is the directories that the user gave. Each is a [`Member`], which counts as a
//! node only once it has proved which one it is. This layer knows nothing of what objects hold.

mod admission;
mod buffer;
mod claims;
mod cluster;
mod entropy;
mod error;
mod features;
mod fetch;
#[cfg(any(test, feature = "internals"))]
pub mod fuzz;
mod header;
mod headers;
mod hold;
mod ids;
mod keyring;
mod layout;
mod member;
mod mend;
mod names;
mod object;
mod pace;
mod places;
mod plan;
mod read;
mod roster;
mod survey;
mod sweep;
mod tag;
mod upload;
mod watch;
mod write;

pub use admission::Recruits;
pub use buffer::Buffer;
pub use cluster::{Cluster, PATIENCE};
#[cfg(any(test, feature = "internals"))]
pub use entropy::RandomStream;
pub use entropy::{Entropy, EntropySource};
pub use error::Error;
pub use features::Features;
pub use header::FORMAT_VERSION;
pub use hold::Hold;
pub use ids::{Ballot, Kind, LayoutId, NodeId, ObjectId, Slots, VolumeId};
pub use keyring::Keyring;
pub use layout::{BLOCK_BYTES, Descriptor, Layout, RECORD_BYTES};
pub use member::{Member, Writes};
pub use object::{NOTE_BYTES, Note, Object};
pub use places::Doubt;
pub use roster::Roster;
pub use tag::TagKey;
pub use watch::Watch;
