//! The given directories taken together, with what all work on them shares.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard, RwLock};

use super::buffer::{Buffer, Pool};
use super::changed::Changed;
use super::entropy::Entropy;
use super::error::Error;
use super::format::features::Features;
use super::format::ids::{LayoutId, ObjectId, Slots};
use super::format::keyring::Keyring;
use super::format::layout::Layout;
use super::format::names::{COPIES_PER_WRITE, CopyNumber};
use super::io::warmth::Warmth;
use super::keychain::Keychain;
use super::membership::doubt::{self, Doubt};
use super::membership::health::NodeHealth;
use super::membership::journal::{Burst, JournalPolicy};
use super::membership::member::Member;
use super::membership::node_map::NodeMap;
use super::membership::places::Places;
use super::object::{Handles, Object};
use crate::base::runtime::{Bell, Inbox, Runtime};
use crate::node::{Node, Rules, Site, UploadLimit, Work};

/// How often a waiting caller looks at whether its nodes have stalled.
pub const POLL: Duration = Duration::from_millis(100);

pub struct Cluster {
    runtime: Arc<dyn Runtime>,
    entropy: Arc<dyn Entropy>,
    keychain: Arc<Keychain>,
    pool: Arc<Pool>,
    /// How long a read or write waits for a node that it needs.
    deadline: Duration,
    short_deadline: AtomicBool,
    lists_only_newest: AtomicBool,
    burst: Mutex<Burst>,
    members: RwLock<Vec<Arc<Member>>>,
    keyring: RwLock<Arc<Keyring>>,
    places: Mutex<Places>,
    handles: Arc<Handles>,
    warmth: Warmth,
    rules: Rules,
    wakeup: Arc<Bell>,
}

impl Cluster {
    pub fn new(
        runtime: Arc<dyn Runtime>,
        entropy: Arc<dyn Entropy>,
        keychain: Arc<Keychain>,
        deadline: Duration,
        memory: usize,
        upload_limit: Option<NonZeroU64>,
    ) -> Self {
        Self {
            runtime,
            entropy,
            keychain,
            pool: Pool::new(memory),
            deadline,
            short_deadline: AtomicBool::new(false),
            lists_only_newest: AtomicBool::new(false),
            burst: Mutex::default(),
            members: RwLock::default(),
            keyring: RwLock::default(),
            places: Mutex::default(),
            handles: Arc::default(),
            warmth: Warmth::default(),
            rules: Rules {
                upload_limit: upload_limit.map(|rate| Arc::new(UploadLimit::new(rate))),
                ..Rules::default()
            },
            wakeup: Arc::default(),
        }
    }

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

    /// Forgets the replaced members whose successors take writes, and closes their files.
    pub fn remove_replaced(&self) {
        let written: Vec<_> = self.write_set().iter().map(|member| member.id()).collect();
        let is_replaced =
            |member: &mut Arc<Member>| member.is_replaced() && written.contains(&member.last_id());
        let removed: Vec<_> = self.members.write().extract_if(.., is_replaced).collect();
        self.on_each(&removed, Work::Remove, POLL, |member| member.node.backend().forget());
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

    /// Whether a read from some node is a request to a server.
    pub fn any_remote(&self) -> bool {
        let is_remote = |member: &Arc<Member>| member.capacity().is_some_and(|it| it.remote);
        self.members.read().iter().any(is_remote)
    }

    /// Whether some node is quick only if each of its files is read in order.
    pub fn any_streaming(&self) -> bool {
        self.members.read().iter().any(|member| member.node.backend().streams())
    }

    pub fn node_map(&self, layout: &Layout) -> NodeMap {
        NodeMap::new(layout, &self.members.read())
    }

    /// Fails unless these nodes may write. If only full nodes are lacking, the cause is space.
    pub fn require_quorum(&self, layout: &Layout, slots: Slots) -> Result<(), Error> {
        layout.require_quorum(slots).map_err(|error| {
            let full = self.node_map(layout).select(|state| state.health() == NodeHealth::Full);
            if layout.is_quorum(slots | full) { Error::NoSpace } else { error }
        })
    }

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

    pub fn set_places(&self, places: Places) {
        *self.places.lock() = places;
    }

    /// Where the nodes are and have been, under the live layouts.
    pub fn places(&self) -> Places {
        let keyring = self.keyring();
        self.places.lock().clone().live(&keyring)
    }

    /// Why the member must not be given the shares of the node that it seems to be.
    pub fn doubt(&self, member: &Member) -> Option<Doubt> {
        doubt::of(member, &self.members(), &self.places(), &self.keyring())
    }

    /// The one handle of this object.
    pub fn object(&self, id: ObjectId, stripes: u64) -> Arc<Object> {
        self.handles.get(id, stripes)
    }

    /// Whether any object of this layout is still stored, being written or being read.
    pub fn is_in_use(&self, layout: LayoutId) -> bool {
        self.handles.any_in(layout)
    }

    pub fn deadline(&self) -> Duration {
        self.deadline
    }

    /// While this is set, a write that has its quorum waits only briefly for the other nodes, so
    /// that a hung node does not hold up the opening of a volume.
    pub fn set_short_deadline(&self, is_short: bool) {
        self.short_deadline.store(is_short, Ordering::Relaxed);
    }

    /// While this is set, surveys leave the older folders unlisted.
    pub fn set_lists_only_newest(&self, only_newest: bool) {
        self.lists_only_newest.store(only_newest, Ordering::Relaxed);
    }

    /// With none, no more journal files are made.
    pub fn set_journal_policy(&self, policy: Option<JournalPolicy>) {
        self.burst.lock().policy = policy;
    }

    /// The objects of which a file, a holder or a flaw has come or gone since the last call.
    pub fn take_changed(&self) -> Changed {
        let mut changed = self.handles.take_changed();
        for member in self.members() {
            changed.add(member.state().inventory.files.take_changed());
        }
        changed
    }

    pub fn is_on_hold(&self) -> bool {
        self.rules.holds.load(Ordering::SeqCst) > 0
    }

    /// Whether shares have lately come from the system's cache. Reading ahead then hides no wait.
    pub fn is_warm(&self) -> bool {
        self.warmth.is_warm()
    }

    /// Rings when there may be work for upkeep, such as a node or a share that was found wanting.
    pub fn wakeup(&self) -> &Arc<Bell> {
        &self.wakeup
    }

    pub fn buffer(&self, len: usize) -> Buffer {
        self.pool.take(len)
    }

    /// The same for what a program reads. It may wait for other such buffers to be dropped.
    pub fn read_buffer(&self, len: usize) -> Buffer {
        self.pool.take_for_read(len)
    }

    /// Frees idle buffers and closes idle files, so that a node's disk can be unmounted.
    pub fn rest(&self) {
        self.pool.free_idle();
        self.on_each(&self.members(), Work::Remove, POLL, |member| member.node.backend().forget());
    }

    /// Asks the nodes for their free space, and waits only briefly.
    pub fn measure_capacity(&self) {
        self.on_each(&self.members(), Work::Read, 2 * POLL, Member::measure_capacity);
    }
}

/// What the rest of this layer works with.
impl Cluster {
    pub(super) fn runtime(&self) -> &dyn Runtime {
        &*self.runtime
    }

    pub(super) fn entropy(&self) -> &dyn Entropy {
        &*self.entropy
    }

    pub(super) fn keychain(&self) -> &Keychain {
        &self.keychain
    }

    pub(super) fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    pub(super) fn handles(&self) -> &Arc<Handles> {
        &self.handles
    }

    pub(super) fn warmth(&self) -> &Warmth {
        &self.warmth
    }

    pub(super) fn holds(&self) -> &AtomicUsize {
        &self.rules.holds
    }

    pub(super) fn lists_only_newest(&self) -> bool {
        self.lists_only_newest.load(Ordering::Relaxed)
    }

    pub(super) fn burst(&self) -> MutexGuard<'_, Burst> {
        self.burst.lock()
    }

    pub(super) fn has_short_deadline(&self) -> bool {
        self.short_deadline.load(Ordering::Relaxed)
    }

    /// A name for a rewritten file that was not used before.
    pub(super) fn new_copy(&self) -> CopyNumber {
        let count = CopyNumber::MAX / COPIES_PER_WRITE - 1;
        (1 + self.runtime.random() as CopyNumber % count) * COPIES_PER_WRITE
    }

    /// Runs `job` on each member, and returns the results in the same order. A member that makes
    /// no progress for `patience` has none; one that has already stalled is not even asked.
    pub(super) fn on_each<T: Send + 'static>(
        &self,
        members: &[Arc<Member>],
        work: Work,
        patience: Duration,
        job: impl Fn(&Member) -> T + Send + Sync + 'static,
    ) -> Vec<Option<T>> {
        let stalled = |index: usize| {
            members[index].node.stalled_for(work).is_some_and(|time| time >= patience)
        };
        let inbox = Inbox::default();
        let job = Arc::new(job);
        let mut waiting: Vec<usize> = (0..members.len()).filter(|index| !stalled(*index)).collect();
        for &index in &waiting {
            let job = job.clone();
            let reply = inbox.reply();
            members[index].submit(
                work,
                move |member| job(member),
                move |result| reply.send((index, result)),
            );
        }
        let mut results: Vec<Option<T>> = members.iter().map(|_| None).collect();
        // Progress of other jobs does not show that ours has any, except where they run one by one.
        let limit = self.runtime.now() + patience.max(self.deadline);
        let one_by_one = matches!(work, Work::Survey | Work::Remove);
        while !waiting.is_empty() && (one_by_one || self.runtime.now() < limit) {
            for (index, result) in inbox.collect(&*self.runtime, self.runtime.now() + POLL) {
                results[index] = Some(result);
            }
            waiting.retain(|index| results[*index].is_none() && !stalled(*index));
        }
        results
    }
}
