//! The given directories taken together, and what all work on them shares.
//!
//! It owns three things, each behind a lock of its own that is never held across I/O: who the
//! members are, which keys and places the volume has, and the handles of objects. All that acts on
//! members lies in other files, and takes the cluster as an argument.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use super::buffer::{Buffer, BufferPool};
use super::changed::Changed;
use super::entropy::Entropy;
use super::error::Error;
use super::format::{Features, Keyring, Layout, Slots};
use super::io::warmth::Warmth;
use super::keychain::Keychain;
use super::membership::fault::NodeFault;
use super::membership::member::Member;
use super::membership::node_map::NodeMap;
use super::membership::places::Places;
use super::membership::quarantine;
use super::object::{Handles, Object};
use crate::base::{Bell, Runtime};
use crate::node::{
    CopyNumber, LayoutId, Node, ObjectId, Rules, Site, StagingPolicy, UploadLimit, names,
};

pub struct ClusterConfig {
    pub runtime: Arc<dyn Runtime>,
    pub entropy: Arc<dyn Entropy>,
    pub keychain: Arc<Keychain>,
    /// How long a read or write waits for a node that it needs.
    pub deadline: Duration,
    /// For buffers.
    pub memory: usize,
    pub upload_limit: Option<NonZeroU64>,
    pub staging: Option<StagingPolicy>,
}

pub struct Cluster {
    pub(super) members: RwLock<Vec<Arc<Member>>>,
    keyring: RwLock<Arc<Keyring>>,
    places: Mutex<Places>,
    pub(super) handles: Arc<Handles>,

    pub(super) runtime: Arc<dyn Runtime>,
    pub(super) entropy: Arc<dyn Entropy>,
    pub(super) keychain: Arc<Keychain>,
    pub(super) pool: Arc<BufferPool>,
    pub(super) rules: Rules,
    pub warmth: Warmth,
    /// Rings when there may be work for upkeep, such as a node or a share that was found wanting.
    pub wakeup: Arc<Bell>,

    pub deadline: Duration,
    has_short_deadline: AtomicBool,
    lists_only_newest: AtomicBool,
    staging: Mutex<Option<StagingPolicy>>,
}

impl Cluster {
    pub fn new(config: ClusterConfig) -> Self {
        let ClusterConfig { runtime, entropy, keychain, deadline, .. } = config;
        let upload_limit = config.upload_limit.map(|rate| Arc::new(UploadLimit::new(rate)));
        Self {
            members: RwLock::default(),
            keyring: RwLock::default(),
            places: Mutex::default(),
            handles: Arc::default(),
            runtime,
            entropy,
            keychain,
            pool: BufferPool::new(config.memory),
            rules: Rules { upload_limit, holds: Arc::default() },
            warmth: Warmth::default(),
            wakeup: Arc::default(),
            deadline,
            has_short_deadline: false.into(),
            lists_only_newest: false.into(),
            staging: Mutex::new(config.staging),
        }
    }

    pub fn buffer(&self, len: usize) -> Buffer {
        self.pool.take(len)
    }

    /// The same for what a program reads. It may wait for other such buffers to be dropped.
    pub fn read_buffer(&self, len: usize) -> Buffer {
        self.pool.take_for_read(len)
    }

    /// A name for a rewritten file that was not used before.
    pub(super) fn new_copy(&self) -> CopyNumber {
        names::new_copy(self.runtime.random())
    }
}

/// Its members.
impl Cluster {
    /// The member at this site: the one that we have, or a new one that is not added yet.
    pub fn member_at(&self, site: &Site) -> Arc<Member> {
        match self.members().into_iter().find(|member| member.path() == site.path) {
            Some(known) => known,
            None => Member::new(Node::new(site.clone(), self.runtime.clone(), self.rules.clone())),
        }
    }

    pub fn add(&self, member: &Arc<Member>) {
        let mut members = self.members.write();
        if !members.iter().any(|other| Arc::ptr_eq(other, member)) {
            members.push(member.clone());
        }
    }

    pub fn members(&self) -> Vec<Arc<Member>> {
        self.members.read().clone()
    }

    pub fn members_where(&self, test: impl Fn(&Member) -> bool) -> Vec<Arc<Member>> {
        self.members().into_iter().filter(|member| test(member)).collect()
    }

    /// The members that take our writes.
    pub fn write_set(&self) -> Vec<Arc<Member>> {
        self.members_where(Member::takes_writes)
    }

    pub fn any_unresponsive(&self) -> bool {
        self.members().iter().any(|member| member.is_unresponsive())
    }

    pub fn node_map(&self, layout: &Layout) -> NodeMap {
        NodeMap::new(layout, &self.members.read())
    }

    /// Fails unless these nodes may write. If only full nodes are lacking, the cause is space.
    pub fn require_quorum(&self, layout: &Layout, slots: Slots) -> Result<(), Error> {
        layout.require_quorum(slots).map_err(|error| {
            let full = self.node_map(layout).select(|state| state.is(NodeFault::Full));
            if layout.is_quorum(slots | full) { Error::NoSpace } else { error }
        })
    }

    /// Why the member must not be given the shares of the node that it seems to be.
    pub fn quarantine(&self, member: &Member) -> Option<NodeFault> {
        quarantine::of(member, &self.members(), &self.places(), &self.keyring())
    }
}

/// The volume's keys and places.
impl Cluster {
    pub fn keyring(&self) -> Arc<Keyring> {
        self.keyring.read().clone()
    }

    /// Members are judged by the new keys from their next survey on.
    pub fn set_keyring(&self, keyring: Keyring) {
        *self.keyring.write() = Arc::new(keyring);
    }

    pub fn features(&self) -> Features {
        self.keyring.read().features
    }

    pub fn layout(&self, id: LayoutId) -> Result<Arc<Layout>, Error> {
        self.keyring.read().layout(id).cloned().ok_or(Error::Undecodable)
    }

    /// Where the nodes are and have been, under the live layouts.
    pub fn places(&self) -> Places {
        let keyring = self.keyring();
        self.places.lock().clone().live(&keyring)
    }

    pub fn set_places(&self, places: Places) {
        *self.places.lock() = places;
    }
}

/// Its objects.
impl Cluster {
    /// The one handle of this object.
    pub fn object(&self, id: ObjectId, stripes: u64) -> Arc<Object> {
        self.handles.get(id, stripes)
    }

    /// Whether any object of this layout is still stored, being written or being read.
    pub fn is_in_use(&self, layout: LayoutId) -> bool {
        self.handles.any_in(layout)
    }

    /// The objects of which a file, a holder or a flaw has come or gone since the last call.
    pub fn take_changed(&self) -> Changed {
        let mut changed = self.handles.take_changed();
        for member in self.members() {
            changed.add(member.state().inventory.files.take_changed());
        }
        changed
    }
}

/// How it treats nodes just now.
impl Cluster {
    /// While this is set, a write that has its quorum waits only briefly for the other nodes, so
    /// that a hung node does not hold up the opening of a volume.
    pub fn set_short_deadline(&self, is_short: bool) {
        self.has_short_deadline.store(is_short, Ordering::Relaxed);
    }

    pub(super) fn has_short_deadline(&self) -> bool {
        self.has_short_deadline.load(Ordering::Relaxed)
    }

    /// While this is set, surveys leave the older folders unlisted.
    pub fn set_lists_only_newest(&self, only_newest: bool) {
        self.lists_only_newest.store(only_newest, Ordering::Relaxed);
    }

    pub(super) fn lists_only_newest(&self) -> bool {
        self.lists_only_newest.load(Ordering::Relaxed)
    }

    pub fn is_on_hold(&self) -> bool {
        self.rules.holds.load(Ordering::SeqCst) > 0
    }

    /// How nodes may stage small commits. During a hold they may not, since no file changes then.
    pub(super) fn staging(&self) -> Option<StagingPolicy> {
        self.staging.lock().filter(|_| self.features().allow_staging() && !self.is_on_hold())
    }

    pub fn end_staging(&self) {
        *self.staging.lock() = None;
    }
}
