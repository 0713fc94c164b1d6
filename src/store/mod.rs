//! The log: append, read and release by address; commits, checkpoints, recovery and upkeep.
//!
//! It knows nothing of files. The layer above appends bytes and gets addresses that never change,
//! counts its references to them, and journals records that it gets back when the volume is opened.
//!
//! Locks are taken in this order: `upkeep`, `membership`, `committer`, the lock of the layer above,
//! `state`. The first three are held across node I/O; the others never are.

mod background;
mod cache;
mod checkpoint;
mod clean;
mod close;
mod commit;
mod create;
mod earlier;
mod edit;
mod env;
mod error;
mod flush;
mod format;
#[cfg(any(test, feature = "internals"))]
pub mod fuzz;
mod heal;
mod history;
mod hold;
mod load;
mod membership;
mod open;
mod read;
mod references;
mod replace;
mod report;
mod reshape;
mod retention;
mod rewind;
mod salvage;
mod scrub;
mod space;
mod state;
mod status;
mod stuck;
mod table;
mod timer;
mod turn;
mod upgrade;
mod upkeep;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::{Condvar, Mutex};

pub use crate::node::Site;
pub use crate::shares::{Doubt, EntropySource, Features, NodeId, VolumeId};
pub use background::Background;
pub use checkpoint::{Image, Sink, Source};
pub use edit::{Edit, Need};
pub use env::{Env, Options};
pub use error::{Error, ErrorClass};
pub use load::Replayer;
pub use read::Access;
pub use replace::{Assignment, Replacement};
pub use report::*;
pub use reshape::Reshape;
pub use rewind::Rewind;
pub use salvage::Damage;

use crate::shares::Cluster;

pub struct Store {
    env: Env,
    options: Options,
    volume: VolumeId,
    /// The random half of every ballot of this process.
    writer: u64,
    cluster: Cluster,
    source: Arc<dyn Source>,
    state: Mutex<state::State>,
    /// A buffer was sealed or stored, or the mode changed.
    changed: Condvar,
    /// For the background threads that mostly wait for time to pass.
    alarm: Condvar,
    committer: Mutex<commit::Committer>,
    membership: Mutex<membership::Membership>,
    /// Held for one step of healing, cleaning, checkpointing or reshaping.
    upkeep: Mutex<()>,
    cache: cache::Cache,
    /// Something was read or written since upkeep last looked.
    used: AtomicBool,
}
