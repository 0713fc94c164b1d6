//! The log: append, read and release by address; commits, checkpoints, recovery and upkeep.
//!
//! It knows nothing of files. The layer above appends bytes and gets addresses that never change,
//! counts its references to them, and journals records that it gets back when the volume is opened.
//!
//! [`Store`] is the facade. No part takes it: each takes the [`log::Log`], or one of the owners that
//! are built on that.
//!
//! `base/lock_order.rs` has the order of the locks. A function that needs the lock of upkeep, of the
//! membership or of commits has it in its signature.

mod admin;
mod buffer;
mod commit;
mod edit;
mod env;
mod error;
mod format;
mod handle;
#[cfg(any(test, feature = "internals"))]
pub mod hooks;
mod index;
mod log;
mod read;
mod reconnect;
mod recovery;
mod report;
mod space;
mod state;
mod upkeep;
mod writer;

pub use crate::node::names::is_header as is_header_name;
pub use crate::node::{Requests, Site, StagingPolicy};
pub use crate::shares::{
    Cost, EntropySource, Features, Identity, NodeFault, NodeId, Passphrase, PassphraseSource,
    PublicKeys, Recipient, Recipients, VolumeId,
};
pub use admin::bookmark::ScrubStart;
pub use admin::destroy::{Leftover, destroy, successors};
pub use admin::placing::{Assignment, Neighbours};
pub use admin::replace::Replacement;
pub use admin::reshape::Reshape;
pub use admin::status::status_from_headers;
pub use commit::checkpoint::{Image, Sink, Source};
pub use edit::Edit;
pub use env::{Env, Options, Rewind};
pub use error::{Error, ErrorClass};
pub use handle::{Opened, Store};
pub use index::span::Span;
pub use read::ReadHint;
pub use recovery::create::{check_new, create};
pub use recovery::follow::{Follower, Look, Reference};
pub use recovery::open::identify;
pub use recovery::replay::{Damage, Replayer};
pub use recovery::rewind::stored_states;
pub use report::*;
pub use space::reserve::Need;
pub use upkeep::context::IdleTask;
