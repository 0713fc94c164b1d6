//! What a volume runs on, and its options.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::error::Error;
use crate::base::runtime::Runtime;
use crate::base::text;
use crate::base::threads::Threads;
use crate::node::Site;
use crate::shares::{self, Cluster, Entropy, EntropySource, JournalPolicy, Keychain};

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

    pub fn wall_time(&self) -> SystemTime {
        self.runtime.wall()
    }

    pub(super) fn cluster(&self, sites: &[Site], options: &Options) -> Result<Cluster, Error> {
        let pooled = usize::try_from(options.memory / 8 * 7).unwrap_or(usize::MAX);
        let cluster = Cluster::new(
            self.runtime.clone(),
            self.entropy.clone(),
            self.keychain.clone(),
            options.deadline,
            pooled,
            options.upload_limit,
        );
        cluster.set_journal_policy(options.journal);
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
    /// When small commits go into journal files, if ever.
    pub journal: Option<JournalPolicy>,
    /// Open after listing only the newest folders. Upkeep lists the others.
    pub lists_later: bool,
}

impl Options {
    pub const MIN_MEMORY: u64 = 16 << 20;

    /// The size of a request from the kernel, and of a chunk that is read ahead. Dozens of each may
    /// be under way.
    pub fn piece_bytes(&self) -> u64 {
        1 << (self.memory / 256).clamp(64 << 10, 1 << 20).ilog2()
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
            journal: None,
            lists_later: false,
        }
    }
}
