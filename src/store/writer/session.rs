//! The writer: it commits, and keeps the write set as large as it can be.
//!
//! A node takes new writes from the moment that it is fenced again. What it missed is filled in
//! afterwards, and each object's holders say meanwhile how well that object is kept.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::authority::Mode;
use super::epoch;
use crate::base::{LockRank, Ranked, RankedGuard};
use crate::shares::destage::{self, Batches};
use crate::shares::{self, Epoch, Member, NodeFault, PATIENCE, fence, headers, survey, sweep};
use crate::store::commit::chain::Chain;
use crate::store::commit::committer::Committer;
use crate::store::commit::retention;
use crate::store::error::{Error, ErrorClass};
use crate::store::log::Log;
use crate::store::reconnect::{Retries, Retry};
use crate::store::space::measure;

pub struct Writer {
    pub log: Arc<Log>,
    pub committer: Committer,
    membership: Ranked<Mutex<Membership>>,
}

#[derive(Default)]
struct Membership {
    retries: Retries,
    /// The membership version at the last sweep.
    swept_at: Option<u64>,
}

/// The right to change which nodes take writes, and what their headers say.
pub struct MembershipLock<'a> {
    log: &'a Log,
    membership: RankedGuard<MutexGuard<'a, Membership>>,
}

impl Writer {
    pub fn new(log: Arc<Log>, chain: Chain) -> Self {
        let committer = Committer::new(log.clone(), chain);
        Self { log, committer, membership: Ranked::new(LockRank::Membership, Mutex::default()) }
    }

    pub fn lock_membership(&self) -> MembershipLock<'_> {
        MembershipLock { log: &self.log, membership: self.membership.lock() }
    }

    /// Returns when every earlier change is acknowledged. Concurrent calls share a commit.
    pub fn sync(&self) -> Result<(), Error> {
        let version = self.log.lock().changes.version();
        let outcome = match self.committer.commit_up_to(version) {
            // The nodes may be back already, and the caller is about to give up on its data.
            Err(error) if matches!(error.class(), ErrorClass::ReadOnly | ErrorClass::NoSpace) => {
                self.reconnect(Retry::All);
                self.committer.commit_up_to(version)
            }
            outcome => outcome,
        };
        self.delete_dropped_if_full();
        outcome
    }

    /// On a full volume, the commits that are replaced must not wait for upkeep to delete them.
    pub fn delete_dropped_if_full(&self) {
        let state = self.log.lock();
        let is_due = state.budget.is_full() && state.authority.is_writing();
        drop(state);
        if is_due && sweep::has_dropped(&self.log.cluster) {
            sweep::delete_dropped(&self.log.cluster);
            measure::update_budget(&self.log);
        }
    }

    /// Deletes all that no state needs, and measures what is free then. Says whether it may.
    pub fn delete_all_garbage(&self) -> bool {
        let cluster = &self.log.cluster;
        if cluster.is_on_hold() || !self.log.lock().authority.is_writing() {
            return false;
        }
        survey::down_to(cluster, 0);
        self.sweep_if_due();
        sweep::delete_dropped(cluster);
        measure::free_space(&self.log);
        true
    }

    /// Fails unless changes are taken, after a look for nodes that have come back.
    pub fn regain_quorum(&self, retry: Retry) -> Result<(), Error> {
        self.reconnect(retry);
        measure::update_budget(&self.log);
        self.log.lock().check_writable()
    }

    /// Surveys the members that are absent, unfenced or due for it, and takes back those that are fit.
    pub fn reconnect(&self, retry: Retry) {
        let log = &*self.log;
        let cluster = &log.cluster;
        let mut lock = self.lock_membership();
        let mode = log.lock().authority.mode().clone();
        let members = lock.membership.retries.members_to_survey(log, &mode, retry);
        if members.is_empty() && !fence::is_overtaken(cluster) {
            return;
        }
        let any_full = members.iter().any(|member| member.is(NodeFault::Full));
        let answered = lock.membership.retries.survey(log, &members);
        let has_rival = |epoch| fence::epochs(cluster).iter().any(|other| other.overtakes(epoch));
        // While a quorum still holds our fence alone, later commits can only be of a fork.
        if matches!(mode, Mode::Writing(epoch) if has_rival(epoch)) && lock.keeps_quorum() {
            epoch::set_forks_aside(log, &answered);
        }
        match mode {
            Mode::Stopped(_) => {}
            _ if fence::is_overtaken(cluster) => log.stop_writing(shares::Error::Overtaken.into()),
            Mode::Writing(epoch) if !has_rival(epoch) => {
                lock.join(&answered, epoch);
                // Or the next commit would drop it again before it is rid of its garbage.
                if any_full {
                    lock.sweep_if_due();
                }
            }
            // A later fence on a node that was away may be a rival's, or left by a mount that failed.
            // If this fails, the mode says why.
            _ => drop(epoch::reacquire(log, &self.committer)),
        }
        measure::update_budget(log);
        log.announce_change();
    }

    /// Deletes what nodes hold that the volume does not need, if any joined or showed new files.
    pub fn sweep_if_due(&self) {
        self.lock_membership().sweep_if_due();
    }

    /// Has the nodes put their staged commits as files. Those of earlier writers wait until
    /// it is known which of them earlier states need.
    pub fn destage(&self, patience: Duration) {
        let state = self.log.lock();
        let &Mode::Writing(epoch) = state.authority.mode() else { return };
        let which = if state.earlier.unfound().is_some() { Batches::Ours } else { Batches::All };
        drop(state);
        destage::write_set(&self.log.cluster, epoch, which, patience);
    }

    /// Drops the anchors of the nodes that have caught up.
    pub fn release_anchors(&self) -> Result<(), Error> {
        if retention::caught_up(&self.log).is_empty() {
            return Ok(());
        }
        // The stored state may still need objects that are dead in memory, and were not healed.
        self.sync()?;
        for node in retention::caught_up(&self.log) {
            self.log.lock().earlier.catch_up(node);
        }
        self.log.cluster.wakeup.ring();
        Ok(())
    }
}

impl MembershipLock<'_> {
    /// Surveys the write set, and says whether it is still a quorum.
    fn keeps_quorum(&self) -> bool {
        let cluster = &self.log.cluster;
        let answered = survey::these(cluster, &cluster.write_set(), PATIENCE);
        let nodes = answered.iter().filter(|it| it.takes_writes()).filter_map(|it| it.id());
        let layout = self.log.lock().layouts.writing().clone();
        layout.is_quorum(layout.slots_of(nodes))
    }

    /// Takes those of the members into the write set that are fit for it.
    pub fn join(&self, members: &[Arc<Member>], epoch: Epoch) {
        let log = self.log;
        let cluster = &log.cluster;
        let in_use: Vec<_> = cluster.write_set().iter().map(|member| member.id()).collect();
        let mut members = members.to_vec();
        members.retain(|member| !in_use.contains(&member.id()));
        let eligible = fence::eligible(cluster, &epoch::set_forks_aside(log, &members));
        let layout = log.lock().layouts.writing().id();
        let mut joined = fence::place(cluster, &eligible, epoch, layout);
        joined.retain(|member| member.takes_writes());
        for member in &joined {
            log::info!("{} takes writes again", member.name());
        }
        let lacked_headers = cluster.write_set().iter().any(|it| headers::is_lacking(cluster, it));
        headers::restore_on_write_set(cluster);
        if !joined.is_empty() || lacked_headers {
            epoch::record_paths(log);
            let mut state = log.lock();
            state.authority.note_membership_change();
            state.buffer.is_stalled = false;
        }
    }

    fn sweep_if_due(&mut self) {
        let log = self.log;
        let cluster = &log.cluster;
        let state = log.lock();
        let &Mode::Writing(epoch) = state.authority.mode() else { return };
        let version = state.authority.membership_version();
        drop(state);
        if cluster.is_on_hold() || !retention::find_earlier_states(log) {
            return;
        }
        if self.membership.swept_at.replace(version) != Some(version) {
            sweep::ask_for_all(cluster);
        }
        if sweep::unswept(cluster).iter().all(|it| it.is_unresponsive()) {
            return;
        }
        destage::write_set(cluster, epoch, Batches::Spent, PATIENCE);
        let swept = sweep::write_set(cluster, epoch);
        let mut state = log.lock();
        let mut any_purged = false;
        for (member, node) in swept {
            let has_traces = |layout| member.has_traces_of(layout);
            any_purged |= state.layouts.note_purged(node, has_traces);
        }
        if any_purged {
            state.record_layouts();
            log.mark_dirty(&mut state);
        }
        drop(state);
        measure::update_budget(log);
    }
}
