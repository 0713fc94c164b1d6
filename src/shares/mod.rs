//! One object to and from n nodes: encoding, tags, read plans, health and rebuilding.
//!
//! A [`Cluster`] is the directories that the user gave. Each is a [`Member`], which counts as a
//! node only once it has proved which one it is. This layer knows nothing of what objects hold.
//!
//! - `format` has the bytes and names on a node, and does no I/O.
//! - `inventory` knows which files a node holds, and does no I/O.
//! - `membership` knows each node: who it is, its health, and who may write to it.
//! - `io` puts, gets, checks and rebuilds one object.

mod broadcast;
mod buffer;
mod changed;
mod cluster;
mod entropy;
mod error;
mod format;
#[cfg(any(test, feature = "internals"))]
pub mod hooks;
mod inventory;
mod io;
mod keychain;
mod membership;
mod object;

pub use crate::node::{Epoch, Kind, LayoutId, NodeId, ObjectId, Profile, Salt, VolumeId};
pub use buffer::Buffer;
pub use changed::Changed;
pub use cluster::{Cluster, ClusterConfig};
#[cfg(any(test, feature = "internals"))]
pub use entropy::RandomStream;
pub use entropy::{Entropy, EntropySource};
pub use error::Error;
pub use format::{
    BLOCK_BYTES, Cost, Descriptor, Features, Identity, Keyring, Layout, NoteBytes, Passphrase,
    PublicKeys, RECORD_BYTES, Recipient, Recipients, Slots, TagKey,
};
pub use io::sources::Sources;
pub use io::{check, destage, get, put, rebuild};
pub use keychain::{Keychain, PassphraseSource};
pub use membership::admission::NewNodes;
pub use membership::fault::NodeFault;
pub use membership::hold::Hold;
pub use membership::member::{Member, PATIENCE};
pub use membership::node_map::NodeMap;
pub use membership::places::{Places, WritePoint};
pub use membership::watch::Watch;
pub use membership::{erase, fence, headers, survey, sweep, unlock};
pub use object::Object;
