//! Looking again for nodes that are out, and how often. A volume that is only read does that too.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::log::Log;
use super::writer::authority::Mode;
use crate::base::backoff::Backoff;
use crate::shares::{Layout, Member, NodeFault, NodeId, PATIENCE, headers, survey};

/// How often an absent directory is looked for.
pub const FIRST_RETRY: Duration = Duration::from_secs(1);
/// One that is there but keeps failing is tried half as often each time, down to this.
const BACKOFF: Backoff = Backoff { first: FIRST_RETRY, longest: Duration::from_secs(16) };
/// One that let a write time out is left alone for this many deadlines, or each try would stall
/// the writers again.
const DEADLINES_AFTER_TIMEOUT: u32 = 10;

/// Which of the nodes that are out are tried.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Retry {
    /// Those whose backoff has ended.
    Due,
    All,
}

/// Whether a node is absent or out of the write set, so that it is worth looking again.
pub fn is_short_of_nodes(log: &Log) -> bool {
    let cluster = &log.cluster;
    let has_stopped = log.lock().authority.has_stopped();
    let has_gap = |layout: &Arc<Layout>| {
        let filled = cluster.node_map(layout).select(|it| it.takes_writes() || has_stopped);
        filled != layout.all()
    };
    cluster.keyring().live.iter().any(has_gap) || log.lock().authority.is_waiting()
}

/// What a try has found.
#[derive(Clone, Copy, Default)]
struct Finding {
    /// The node is there, or looking for it takes a request to a server.
    is_costly: bool,
    has_timed_out: bool,
}

#[derive(Clone, Copy, Default)]
struct LastTry {
    last: Duration,
    delay: Duration,
    has_timed_out: bool,
}

#[derive(Default)]
pub struct Retries(BTreeMap<PathBuf, LastTry>);

impl Retries {
    /// The members that are absent, unfenced or due for a survey.
    pub fn members_to_survey(&self, log: &Log, mode: &Mode, retry: Retry) -> Vec<Arc<Member>> {
        let cluster = &log.cluster;
        let is_short = is_short_of_nodes(log);
        let now = log.now();
        let lacks_quorum = log.lock().check_writable().is_err();
        cluster.members_where(|member| {
            let is_due = retry == Retry::All || self.is_due(member.path(), now, lacks_quorum);
            let is_wanted = match mode {
                _ if member.id().is_none() => is_short && is_due,
                Mode::Stopped(_) => member.needs_survey(),
                _ if !member.takes_writes() => is_due,
                Mode::Waiting(_) => member.needs_survey() || is_due,
                _ => member.needs_survey() || (is_due && headers::is_awaited(cluster, member)),
            };
            is_wanted && !member.is_still_writing()
        })
    }

    /// Surveys the members, and all others too if one has become another node. Directories may have
    /// changed places, and none is written to until every node has been found again.
    pub fn survey(&mut self, log: &Log, members: &[Arc<Member>]) -> Vec<Arc<Member>> {
        let cluster = &log.cluster;
        let start = log.now();
        let before: Vec<Option<NodeId>> = members.iter().map(|member| member.last_id()).collect();
        let mut answered = survey::these(cluster, members, PATIENCE);
        if members.iter().zip(before).any(|(it, old)| old.is_some() && old != it.last_id()) {
            answered = survey::all(cluster, PATIENCE);
        }
        for member in members {
            let finding = Finding {
                is_costly: member.id().is_some() || member.profile().is_billed,
                has_timed_out: member.is(NodeFault::TimedOut),
            };
            self.note_try(member.path(), finding, start, cluster.deadline);
        }
        answered
    }

    /// A node that is `needed` for a quorum stalls no writer that could go on without it.
    fn is_due(&self, path: &Path, now: Duration, needed: bool) -> bool {
        let Some(retry) = self.0.get(path) else { return true };
        let delay = if needed && retry.has_timed_out { FIRST_RETRY } else { retry.delay };
        now >= retry.last + delay
    }

    fn note_try(&mut self, path: &Path, finding: Finding, now: Duration, deadline: Duration) {
        let retry = self.0.entry(path.into()).or_default();
        let failed_recently = now < retry.last + 2 * (retry.delay + BACKOFF.longest + deadline);
        let delay = if !finding.is_costly || !failed_recently {
            FIRST_RETRY
        } else if finding.has_timed_out && retry.has_timed_out {
            deadline.saturating_mul(DEADLINES_AFTER_TIMEOUT)
        } else {
            BACKOFF.after(Some(retry.delay))
        };
        *retry = LastTry { last: now, delay, has_timed_out: finding.has_timed_out };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds between tries that each end in `finding`.
    fn gaps(finding: Finding, needed: bool) -> Vec<u64> {
        let mut retries = Retries::default();
        let path = Path::new("/node");
        let mut now = 1000;
        let mut gap = || {
            retries.note_try(path, finding, Duration::from_secs(now), Duration::from_secs(30));
            let is_due = |gap: &u64| retries.is_due(path, Duration::from_secs(now + gap), needed);
            let gap = (0..).find(is_due).unwrap();
            now += gap;
            gap
        };
        (0..6).map(|_| gap()).collect()
    }

    #[test]
    fn an_absent_node_is_looked_for_often_and_a_failing_one_ever_less() {
        assert_eq!(gaps(Finding::default(), false), [1; 6]);
        let failing = Finding { is_costly: true, has_timed_out: false };
        assert_eq!(gaps(failing, false), [1, 2, 4, 8, 16, 16]);
    }

    #[test]
    fn a_node_that_keeps_timing_out_is_left_alone_unless_the_quorum_needs_it() {
        let hanging = Finding { is_costly: true, has_timed_out: true };
        assert_eq!(gaps(hanging, false), [1, 300, 300, 300, 300, 300]);
        assert_eq!(gaps(hanging, true), [1; 6]);
    }
}
