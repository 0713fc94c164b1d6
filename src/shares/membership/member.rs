//! One given directory, and what we last learnt of it.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};

use super::fault::NodeFault;
use super::health::{Event, NodeHealth};
use super::identity::NodeIdentity;
use super::traffic::Traffic;
use crate::base::text;
use crate::node::{
    Capacity, Counters, LayoutId, Node, NodeId, ObjectId, Profile, StoredCopy, Work,
};
use crate::shares::inventory::{Copies, Inventory};

/// How long a node may give no sign of life before `status` and mounting go on without it.
pub const PATIENCE: Duration = Duration::from_secs(3);

pub struct Member {
    pub(in crate::shares) node: Arc<Node>,
    state: Mutex<MemberState>,
}

/// Only this layer changes it. Those above can read it.
#[derive(Default)]
pub struct MemberState {
    pub(in crate::shares) identity: NodeIdentity,
    pub(in crate::shares) health: NodeHealth,
    pub(in crate::shares) inventory: Inventory,
    pub(in crate::shares) traffic: Traffic,
}

impl MemberState {
    pub fn identity(&self) -> &NodeIdentity {
        &self.identity
    }

    /// Whether this is why it has left the write set.
    pub fn is(&self, fault: NodeFault) -> bool {
        self.health.fault() == Some(&fault)
    }

    pub fn inventory(&self) -> &Inventory {
        &self.inventory
    }

    pub fn files(&self) -> &Copies {
        &self.inventory.files
    }

    pub fn capacity(&self) -> Option<Capacity> {
        self.traffic.capacity
    }

    pub fn takes_writes(&self) -> bool {
        self.health.fence().is_some()
    }

    /// The names that must exist for us to change anything: a header, and then our fence.
    pub(in crate::shares) fn guards(&self) -> Option<Vec<String>> {
        let fence = self.health.fence()?;
        Some(vec![self.inventory.best_header()?, fence.name()])
    }
}

impl Member {
    pub(in crate::shares) fn new(node: Arc<Node>) -> Arc<Self> {
        Arc::new(Self { node, state: Mutex::default() })
    }

    pub fn state(&self) -> MutexGuard<'_, MemberState> {
        self.state.lock()
    }

    pub fn path(&self) -> &Path {
        &self.node.path
    }

    /// Its path, fit for printing.
    pub fn name(&self) -> String {
        text::path(self.path())
    }

    pub fn counters(&self) -> Counters {
        self.node.counters()
    }

    pub fn profile(&self) -> Profile {
        self.node.profile()
    }

    /// The size of the files that are on their way to it.
    pub fn uploading_bytes(&self) -> u64 {
        self.state().traffic.uploading_bytes
    }

    /// Why it is of no use just now.
    pub fn absence(&self) -> Option<NodeFault> {
        let is_unresponsive = self.is_unresponsive();
        let state = self.state();
        let headers = &state.inventory.headers;
        Some(match &state.identity.problem {
            _ if is_unresponsive => NodeFault::Silent,
            _ if state.identity.id().is_some() => return None,
            Some(problem) => problem.clone(),
            None if headers.is_empty() => NodeFault::NoHeader,
            None if headers.iter().all(|file| file.content.is_err()) => NodeFault::BadHeader,
            None => NodeFault::Unproven,
        })
    }

    /// Whether it may have shares of a layout that is `chosen`.
    pub fn may_have_shares(&self, chosen: impl Fn(LayoutId) -> bool) -> bool {
        self.node.has_staged(|layout, _| chosen(layout))
            || self.state().files().may_have_shares(chosen)
    }

    /// Whether anything of this layout may be left on it.
    pub fn has_traces_of(&self, layout: LayoutId) -> bool {
        self.may_have_shares(|other| other == layout) || self.state().inventory.names_header(layout)
    }

    /// The node that it proved to be when last surveyed. Without one it is absent.
    pub fn id(&self) -> Option<NodeId> {
        self.state().identity.id()
    }

    /// The same, but kept while it is absent.
    pub fn last_id(&self) -> Option<NodeId> {
        self.state().identity.last_id()
    }

    pub fn is_replaced(&self) -> bool {
        self.state().identity.is_replaced()
    }

    pub fn is(&self, fault: NodeFault) -> bool {
        self.state().is(fault)
    }

    /// Why it has left the write set.
    pub fn write_fault(&self) -> Option<NodeFault> {
        self.state().health.fault().cloned()
    }

    pub fn takes_writes(&self) -> bool {
        self.state().takes_writes()
    }

    pub fn needs_survey(&self) -> bool {
        self.state().health.needs_survey()
    }

    pub fn capacity(&self) -> Option<Capacity> {
        self.state().capacity()
    }

    /// Of two copies of a node, the one with the higher rank takes the writes.
    pub fn rank(&self) -> impl Ord + use<> {
        let state = self.state();
        let MemberState { identity, inventory, .. } = &*state;
        (
            state.takes_writes(),
            !identity.is_replaced(),
            identity.proof(),
            inventory.has_any_header(),
            inventory.files.newest(),
        )
    }

    pub fn is_unresponsive(&self) -> bool {
        self.is_stalled(Work::Survey) || self.is_still_writing()
    }

    /// A write that we gave up on has not returned yet.
    pub fn is_still_writing(&self) -> bool {
        self.is(NodeFault::TimedOut) && self.node.stalled_for(Work::Write).is_some()
    }

    /// Takes a person's word that the directory is this node.
    pub fn vouch(&self, id: NodeId) {
        self.state().identity.vouch(id);
    }

    /// Another directory has become its node, so it is only read from now on.
    pub fn set_replaced(&self) {
        let mut state = self.state();
        state.identity.set_replaced();
        state.health.apply(Event::FenceReleased);
    }

    /// Its node has left this place on purpose.
    pub fn dismiss(&self) {
        self.state().identity.is_dismissed = true;
    }

    /// Runs `is_forked`, during which the member can be read, and keeps it out of the volume if it
    /// holds another history. Without an answer it stays as it was.
    pub fn judge_history(&self, is_forked: impl FnOnce() -> Option<bool>) -> Option<bool> {
        let was_forked = self.is(NodeFault::Forked);
        self.report(Event::ForkInQuestion);
        let verdict = is_forked();
        if verdict.unwrap_or(was_forked) {
            self.report(Event::ForkFound);
        }
        verdict
    }

    /// The objects that it finished storing, each as which node, after the writer had gone on.
    pub fn take_late_uploads(&self) -> Vec<(NodeId, ObjectId)> {
        std::mem::take(&mut self.state().traffic.late_uploads)
    }
}

/// What the rest of this layer works with.
impl Member {
    pub(in crate::shares) fn report(&self, event: Event) {
        self.state().health.apply(event);
    }

    /// Takes it out of the write set after a change failed. A survey then finds out why.
    pub(in crate::shares) fn change_failed(&self, error: &io::Error) {
        let mut state = self.state();
        if state.takes_writes() {
            log::warn!("writing goes on without {}: {error}", self.name());
        }
        state.health.apply(Event::ChangeFailed(error.kind()));
    }

    pub(in crate::shares) fn is_stalled(&self, work: Work) -> bool {
        self.node.stalled_for(work).is_some_and(|time| time >= PATIENCE)
    }

    /// Queues `job` on its node, and hands the result to `then`.
    pub(in crate::shares) fn submit<T>(
        self: &Arc<Self>,
        work: Work,
        job: impl FnOnce(&Member) -> T + Send + 'static,
        then: impl FnOnce(T) + Send + 'static,
    ) {
        let member = self.clone();
        self.node.submit(work, move || job(&member), then);
    }

    pub(in crate::shares) fn measure_capacity(&self) {
        if let Ok(capacity) = self.node.capacity() {
            self.state().traffic.capacity = Some(capacity);
        }
    }

    /// Stores a new file. If that fails, it tries to leave nothing behind.
    pub(in crate::shares) fn put_or_remove(
        &self,
        guards: &[String],
        path: &str,
        bytes: &Bytes,
    ) -> io::Result<()> {
        self.guarded(guards, |guards| self.node.put_or_delete(guards, path, bytes))
    }

    pub(in crate::shares) fn remove(&self, guards: &[String], path: &str) -> io::Result<()> {
        self.guarded(guards, |guards| self.node.delete(guards, path))
    }

    pub(in crate::shares) fn remove_copy(
        &self,
        guards: &[String],
        copy: &StoredCopy,
    ) -> io::Result<()> {
        self.guarded(guards, |guards| self.node.delete_object(guards, copy))?;
        self.state().inventory.files.forget(copy);
        Ok(())
    }

    /// Makes a change under `guards`. Our own sweep may have removed their header since they were
    /// taken, and then it is tried once more: with the header that took over, and the same fence.
    pub(in crate::shares) fn guarded(
        &self,
        guards: &[String],
        change: impl Fn(&[String]) -> io::Result<()>,
    ) -> io::Result<()> {
        let error = match change(guards) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => error,
            outcome => return outcome,
        };
        let current = self.state().guards();
        match current {
            Some(current) if current != guards && current.last() == guards.last() => {
                change(&current)
            }
            _ => Err(error),
        }
    }
}
