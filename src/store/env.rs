//! What a volume runs on, and its options.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

use super::error::Error;
use crate::base::threads::Threads;
use crate::base::{Runtime, text};
use crate::node::{Site, StagingPolicy};
use crate::shares::{self, Cluster, ClusterConfig, Entropy, EntropySource, Keychain};

/// The clock, threads and randomness that a volume runs on.
#[derive(Clone)]
pub struct Env {
    pub runtime: Arc<dyn Runtime>,
    pub entropy: Arc<dyn Entropy>,
    pub keychain: Arc<Keychain>,
}

impl Env {
    /// Starts no thread by itself. Opens and tests a device source.
    pub fn system(entropy: &EntropySource) -> Result<Env, Error> {
        Ok(Self {
            runtime: Arc::new(Threads::default()),
            entropy: entropy.open()?,
            keychain: Arc::default(),
        })
    }

    pub(super) fn cluster(&self, sites: &[Site], options: &Options) -> Result<Cluster, Error> {
        let cluster = Cluster::new(ClusterConfig {
            runtime: self.runtime.clone(),
            entropy: self.entropy.clone(),
            keychain: self.keychain.clone(),
            deadline: options.deadline,
            memory: usize::try_from(options.memory / 8 * 7).unwrap_or(usize::MAX),
            upload_limit: options.upload_limit,
            staging: options.staging,
        });
        for (index, site) in sites.iter().enumerate() {
            if sites[..index].iter().any(|earlier| earlier.path == site.path) {
                let name = text::path(&site.path);
                return Err(
                    shares::Error::SameDirectory { first: name.clone(), second: name }.into()
                );
            }
            cluster.add(&cluster.member_at(site));
        }
        Ok(cluster)
    }
}

/// Which stored state to open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rewind {
    /// The newest whose metadata can be read.
    Newest,
    /// The one whose commit has this serial.
    To(u64),
}

#[derive(Clone, Debug)]
pub struct Options {
    /// Never write to a node.
    pub read_only: bool,
    /// Keep up with a writer elsewhere. It needs `read_only`.
    pub follow: bool,
    /// Go on past metadata that cannot be read. It counts only with `read_only`.
    pub salvage: bool,
    /// Open this state in place of the newest. Unless `read_only`, that makes it the current one.
    pub rewind: Option<Rewind>,
    /// One bound for caches and buffers, of at least [`Options::MIN_MEMORY`]. A quarter is for
    /// dirty data with the open buffer, three eighths for shares on their way to the nodes, and a quarter for reading.
    pub memory: u64,
    /// How long a write waits for a node before it goes on without it.
    pub deadline: Duration,
    /// Bytes a second, for all remote nodes together.
    pub upload_limit: Option<NonZeroU64>,
    /// A cap on the data in one object. Little memory or small nodes lower it further.
    pub object_bytes: u64,
    /// A cap on [`Options::piece_bytes`].
    pub largest_piece_bytes: u64,
    /// Reads that follow each other are read ahead of from so many bytes on.
    pub least_run_bytes: u64,
    /// When nodes stage small commits, if ever.
    pub staging: Option<StagingPolicy>,
    /// Open after listing only the newest folders. Upkeep lists the others.
    pub lists_later: bool,
}

impl Options {
    pub const MIN_MEMORY: u64 = 16 << 20;

    /// The size of a request from the kernel, and of a chunk that is read ahead. Dozens of each may
    /// be under way.
    pub fn piece_bytes(&self) -> u64 {
        1 << (self.memory / 256).max(64 << 10).min(self.largest_piece_bytes).ilog2()
    }

    pub(super) fn cache_bytes(&self) -> u64 {
        self.memory / 4
    }

    pub(super) fn may_salvage(&self) -> bool {
        self.read_only && self.salvage
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            read_only: false,
            follow: false,
            salvage: false,
            rewind: None,
            memory: 256 << 20,
            deadline: Duration::from_secs(30),
            upload_limit: None,
            object_bytes: 16 << 20,
            largest_piece_bytes: 1 << 20,
            least_run_bytes: 128 << 10,
            staging: None,
            lists_later: false,
        }
    }
}
