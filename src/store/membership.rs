//! Nodes that leave the write set and come back.
//!
//! A node takes new writes from the moment that it is claimed again. What it missed is filled in
//! afterwards, and each object's holders say meanwhile how well that object is kept.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::edit::writable;
use super::format::Record;
use super::history::members_where;
use super::state::Mode;
use super::turn::eligible;
use super::{Error, Store};
use crate::shares::{self, Member, PATIENCE, Writes};

/// How often an absent node is looked for.
pub(super) const FIRST_RETRY: Duration = Duration::from_secs(1);
/// One that is there but keeps failing is tried half as often each time, down to this.
const SLOWEST_RETRY: Duration = Duration::from_secs(16);
/// One that let a write time out is left alone for this many deadlines, or each try would stall
/// the writers again.
const DEADLINES_AFTER_TIMEOUT: u32 = 10;

#[derive(Default)]
pub(super) struct Membership {
    retries: BTreeMap<PathBuf, Retry>,
    /// The membership version at the last sweep.
    swept_at: Option<u64>,
}

#[derive(Clone, Copy, Default)]
struct Retry {
    last: Duration,
    delay: Duration,
    timed_out: bool,
}

impl Membership {
    /// A node that is `needed` for a quorum stalls no writer that could go on without it.
    fn is_due(&self, member: &Member, now: Duration, needed: bool) -> bool {
        self.retries.get(member.node.path()).is_none_or(|retry| {
            let delay = if needed && retry.timed_out { FIRST_RETRY } else { retry.delay };
            now >= retry.last + delay
        })
    }

    fn note_try(&mut self, member: &Member, now: Duration, deadline: Duration) {
        let retry = self.retries.entry(member.node.path().into()).or_default();
        let (present, timed_out) =
            (member.id().is_some(), member.state().writes == Writes::TimedOut);
        let recently = now < retry.last + 2 * (retry.delay + SLOWEST_RETRY + deadline);
        let delay = match (present && recently, timed_out && retry.timed_out) {
            (true, true) => deadline.saturating_mul(DEADLINES_AFTER_TIMEOUT),
            (true, false) => (2 * retry.delay).clamp(FIRST_RETRY, SLOWEST_RETRY),
            (false, _) => FIRST_RETRY,
        };
        *retry = Retry { last: now, delay, timed_out };
    }
}

impl Store {
    /// Whether a node is absent or out of the write set, so that it is worth looking again.
    pub(super) fn is_short_of_nodes(&self) -> bool {
        let writes = !matches!(self.state.lock().mode, Mode::Stopped(_));
        let keyring = self.cluster.keyring();
        let unfilled = |layout: &Arc<shares::Layout>| {
            self.cluster.roster(layout).select(|state| state.is_claimed() || !writes)
                != layout.all()
        };
        keyring.live.iter().any(unfilled) || matches!(self.state.lock().mode, Mode::Waiting(_))
    }

    /// Looks at the members that are absent, suspect or unclaimed, and takes back those that are fit.
    /// Unless `at_once`, each is left alone until its next try is due.
    pub(super) fn reconnect(&self, at_once: bool) {
        let mut membership = self.membership.lock();
        let mode = self.state.lock().mode.clone();
        let (now, short) = (self.now(), self.is_short_of_nodes());
        let writes = !matches!(mode, Mode::Stopped(_));
        let waiting = matches!(mode, Mode::Waiting(_));
        let needed = writable(&self.state.lock()).is_err();
        let wanted = |member: &Arc<Member>| {
            let due = at_once || membership.is_due(member, now, needed);
            let incomplete = waiting || (writes && self.cluster.awaits_header(member));
            let state = member.state();
            match state.id {
                None => short && due,
                Some(_) if state.is_claimed() || !writes => state.suspect || (incomplete && due),
                Some(_) => due,
            }
        };
        let members =
            members_where(&self.cluster, |member| wanted(member) && !member.is_still_writing());
        if members.is_empty() && !self.cluster.is_overtaken() {
            return;
        }
        let answered = self.survey_following_moves(&members);
        members.iter().for_each(|member| membership.note_try(member, now, self.options.deadline));
        let rivalled = |ballot| self.cluster.ballots().iter().any(|other| other.overtakes(ballot));
        // While a quorum still holds our claim alone, later commits can only be of a fork.
        if matches!(mode, Mode::Writing(ballot) if rivalled(ballot)) && self.keeps_quorum() {
            self.set_forks_aside(&answered);
        }
        match mode {
            Mode::Stopped(_) => {}
            _ if self.cluster.is_overtaken() => self.stop(shares::Error::Overtaken.into()),
            // A later claim on a node that was away may be a rival's, or left by a mount that failed.
            Mode::Writing(ballot) if !rivalled(ballot) => self.join(&answered, ballot),
            _ => drop(self.retake_turn()),
        }
        self.reckon();
        self.changed.notify_all();
    }

    /// Surveys the members, and all others too if one has become another node. Directories may have
    /// changed places, and none is written to until every node has been found again.
    fn survey_following_moves(&self, members: &[Arc<Member>]) -> Vec<Arc<Member>> {
        let identities = || members.iter().map(|member| member.state().last_id).collect::<Vec<_>>();
        let before = identities();
        let answered = self.cluster.survey(members, PATIENCE);
        let any_moved =
            before.iter().zip(identities()).any(|(old, new)| old.is_some() && *old != new);
        if any_moved { self.cluster.survey(&self.cluster.members(), PATIENCE) } else { answered }
    }

    /// Looks at the write set again, and says whether it is still a quorum.
    fn keeps_quorum(&self) -> bool {
        let claimed = members_where(&self.cluster, |member| member.state().is_claimed());
        let mut answered = self.cluster.survey(&claimed, PATIENCE);
        answered.retain(|member| member.state().is_claimed());
        let layout = self.state.lock().layout.clone();
        layout.is_quorum(answered.iter().filter_map(|it| layout.slot_of(it.id()?)).collect())
    }

    pub(super) fn join(&self, members: &[Arc<Member>], ballot: shares::Ballot) {
        let in_use: Vec<_> = members_where(&self.cluster, |member| member.state().is_claimed())
            .iter()
            .map(|member| member.id())
            .collect();
        let mut members = members.to_vec();
        members.retain(|member| !in_use.contains(&member.id()));
        let joiners = eligible(&self.cluster, &self.set_forks_aside(&members));
        let layout = self.state.lock().layout.id();
        let mut joined = self.cluster.claim(&joiners, ballot, layout, PATIENCE);
        joined.retain(|member| member.state().is_claimed());
        joined.iter().for_each(|member| log::info!("{} takes writes again", member.name()));
        let claimed = members_where(&self.cluster, |member| member.state().is_claimed());
        let new_headers = claimed.iter().any(|member| self.cluster.lacks_header(member));
        self.cluster.restore_headers(&claimed, false);
        if !joined.is_empty() || new_headers {
            self.record_paths();
            let mut state = self.state.lock();
            (state.membership_version, state.stalled) = (state.membership_version + 1, false);
        }
    }

    /// Marks the members that hold another history, and returns those known not to.
    pub(super) fn set_forks_aside(&self, members: &[Arc<Member>]) -> Vec<Arc<Member>> {
        let lineage = self.state.lock().lineage.clone();
        let is_ours = |member: &&Arc<Member>| {
            let was_forked = member.state().writes == Writes::Forked;
            if was_forked {
                member.state().writes = Writes::Unclaimed;
            }
            let verdict = lineage.is_forked(&self.cluster, member, self.writer);
            if verdict.unwrap_or(was_forked) {
                member.state().writes = Writes::Forked;
            }
            verdict == Some(false)
        };
        members.iter().filter(is_ours).cloned().collect()
    }

    /// Fails unless changes are taken, after a look for nodes that have come back.
    pub(super) fn regain_quorum(&self) -> Result<(), Error> {
        self.reconnect(false);
        self.reckon();
        writable(&self.state.lock())
    }

    pub(super) fn record_paths(&self) {
        for member in members_where(&self.cluster, |member| member.state().is_claimed()) {
            let path = member.node.path();
            if let Some(node) = member.id().filter(|node| self.cluster.set_place(*node, path)) {
                let record = Record::Path(node, path.as_os_str().as_bytes().into());
                self.state.lock().changes.push(&record);
            }
        }
    }

    /// Deletes what nodes hold that the volume does not need, if any joined or showed new files.
    pub(super) fn sweep_if_due(&self) {
        let mut membership = self.membership.lock();
        let state = self.state.lock();
        let (Mode::Writing(ballot), version) = (state.mode.clone(), state.membership_version)
        else {
            return;
        };
        drop(state);
        if self.cluster.is_on_hold() {
            return;
        }
        if membership.swept_at.replace(version) == Some(version)
            && self.cluster.unswept().iter().all(|member| member.is_unresponsive())
        {
            return;
        }
        let swept = self.cluster.sweep(ballot);
        let mut state = self.state.lock();
        let mut purged = false;
        for retired in &mut state.layouts.retired {
            for (_, node) in swept
                .iter()
                .filter(|(member, node)| {
                    retired.unpurged.contains(node) && !member.state().has_traces_of(retired.id)
                })
                .collect::<Vec<_>>()
            {
                retired.unpurged.retain(|other| other != node);
                purged = true;
            }
        }
        if purged {
            state.record_layouts();
            self.mark_dirty(&mut state);
        }
        drop(state);
        self.reckon();
    }
}
