//! The given directories taken together.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use super::buffer::Pool;
use super::{
    Buffer, Entropy, Error, Features, Keyring, Layout, LayoutId, Member, NodeId, Object, ObjectId,
    Roster,
};
use crate::node::{Bell, Inbox, Node, Runtime, Site, Work};

/// How long a node may give no sign of life before `status` and mounting go on without it.
pub const PATIENCE: Duration = Duration::from_secs(3);
/// How often a waiting caller looks at whether its nodes have stalled.
pub(super) const POLL: Duration = Duration::from_millis(100);

pub struct Cluster {
    pub(super) runtime: Arc<dyn Runtime>,
    pub(super) entropy: Arc<dyn Entropy>,
    pub(super) pool: Arc<Pool>,
    /// How long a read or write waits for a node that it needs.
    pub(super) deadline: Duration,
    hurried: AtomicBool,
    /// Rises with each fetch that the system answers from its cache, and falls faster with others.
    pub(super) warmth: AtomicU32,
    members: RwLock<Vec<Arc<Member>>>,
    keyring: RwLock<Arc<Keyring>>,
    handles: Mutex<BTreeMap<ObjectId, Weak<Object>>>,
    pub(super) dropped: Arc<Mutex<Vec<ObjectId>>>,
    /// Where each node was last written to.
    pub(super) places: Mutex<BTreeMap<NodeId, PathBuf>>,
    /// How many holds there are. Every node shares it.
    pub(super) holds: Arc<AtomicUsize>,
    /// Rings when a node or a share was found wanting.
    pub attention: Arc<Bell>,
}

impl Cluster {
    pub fn new(
        runtime: Arc<dyn Runtime>,
        entropy: Arc<dyn Entropy>,
        deadline: Duration,
        memory: usize,
    ) -> Self {
        Self {
            runtime,
            entropy,
            pool: Pool::new(memory),
            deadline,
            hurried: AtomicBool::new(false),
            warmth: AtomicU32::new(0),
            members: RwLock::default(),
            keyring: RwLock::default(),
            handles: Mutex::default(),
            dropped: Arc::default(),
            places: Mutex::default(),
            holds: Arc::default(),
            attention: Arc::default(),
        }
    }

    /// The member at this site: the one that we have, or a new one that is not enlisted yet.
    pub fn member_at(&self, site: &Site) -> Arc<Member> {
        let known = self.members().into_iter().find(|member| member.node.path() == site.path);
        let node = || Node::new(site.clone(), self.runtime.clone(), self.holds.clone());
        known.unwrap_or_else(|| Member::new(node()))
    }

    pub fn enlist(&self, member: &Arc<Member>) {
        let mut members = self.members.write();
        if !members.iter().any(|other| Arc::ptr_eq(other, member)) {
            members.push(member.clone());
        }
    }

    pub fn members(&self) -> Vec<Arc<Member>> {
        self.members.read().clone()
    }

    pub fn keyring(&self) -> Arc<Keyring> {
        self.keyring.read().clone()
    }

    pub fn features(&self) -> Features {
        self.keyring.read().features
    }

    /// Members are judged by the new keys from their next survey on.
    pub fn set_keyring(&self, keyring: Keyring) {
        *self.keyring.write() = Arc::new(keyring);
    }

    pub fn layout(&self, id: LayoutId) -> Result<Arc<Layout>, Error> {
        self.keyring.read().layout(id).cloned().ok_or(Error::Undecodable)
    }

    pub fn roster(&self, layout: &Layout) -> Roster {
        Roster::new(layout, &self.members.read())
    }

    /// Forgets the members that others have replaced, and closes their files.
    pub fn dismiss_replaced(&self) {
        let replaced = |member: &mut Arc<Member>| member.state().replaced;
        let dismissed: Vec<_> = self.members.write().extract_if(.., replaced).collect();
        self.on_each(&dismissed, Work::Remove, POLL, |member| member.node.backend().forget());
    }

    /// The one handle of this object.
    pub fn object(&self, id: ObjectId, stripes: u64) -> Arc<Object> {
        let mut handles = self.handles.lock();
        if let Some(object) = handles.get(&id).and_then(Weak::upgrade) {
            return object;
        }
        let object = Arc::new(Object::new(id, stripes, self.dropped.clone()));
        handles.insert(id, Arc::downgrade(&object));
        object
    }

    pub(super) fn is_held(&self, id: ObjectId) -> bool {
        let mut handles = self.handles.lock();
        let held = handles.get(&id).is_some_and(|handle| handle.strong_count() > 0);
        if !held {
            handles.remove(&id);
        }
        held
    }

    /// Whether any object of this layout is still stored, being written or being read.
    pub fn is_in_use(&self, layout: LayoutId) -> bool {
        self.handles
            .lock()
            .iter()
            .any(|(id, handle)| id.layout == layout && handle.strong_count() > 0)
    }

    /// While a volume is being opened, it is hurried: a write that has its quorum waits only briefly for the other nodes.
    pub fn set_hurried(&self, hurried: bool) {
        self.hurried.store(hurried, Ordering::Relaxed);
    }

    pub(super) fn is_hurried(&self) -> bool {
        self.hurried.load(Ordering::Relaxed)
    }

    /// Waits for the members outside the write set that are still at a job, until each has had its
    /// whole deadline. Says whether there were any.
    pub fn await_stragglers(&self) -> bool {
        let is_straggling = |member: &Arc<Member>| {
            let is_claimed = member.state().is_claimed();
            let in_time = |work| member.node.stalled_for(work).is_some_and(|it| it < self.deadline);
            !is_claimed && (in_time(Work::Survey) || in_time(Work::Write))
        };
        let (end, mut any) = (self.runtime.now() + self.deadline, false);
        while self.runtime.now() < end && self.members().iter().any(is_straggling) {
            self.runtime.wait(&Bell::default(), self.runtime.now() + POLL);
            any = true;
        }
        any
    }

    pub fn deadline(&self) -> Duration {
        self.deadline
    }

    pub fn buffer(&self, len: usize) -> Buffer {
        self.pool.take(len)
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
        let (inbox, job) = (Inbox::default(), Arc::new(job));
        let mut waiting: Vec<usize> = (0..members.len()).filter(|index| !stalled(*index)).collect();
        for &index in &waiting {
            let (job, reply) = (job.clone(), inbox.reply());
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
