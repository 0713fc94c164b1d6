//! When a node that is out of the write set is tried again. No I/O.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// How often an absent directory is looked for.
pub const FIRST_RETRY: Duration = Duration::from_secs(1);
/// One that is there but keeps failing is tried half as often each time, down to this.
const SLOWEST_RETRY: Duration = Duration::from_secs(16);
/// One that let a write time out is left alone for this many deadlines, or each try would stall
/// the writers again.
const DEADLINES_AFTER_TIMEOUT: u32 = 10;

/// What a try has found.
#[derive(Clone, Copy, Default)]
pub struct Finding {
    /// The node is there, or looking for it takes a request to a server.
    pub is_costly: bool,
    pub has_timed_out: bool,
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
    /// A node that is `needed` for a quorum stalls no writer that could go on without it.
    pub fn is_due(&self, path: &Path, now: Duration, needed: bool) -> bool {
        let Some(retry) = self.0.get(path) else { return true };
        let delay = if needed && retry.has_timed_out { FIRST_RETRY } else { retry.delay };
        now >= retry.last + delay
    }

    pub fn note_try(&mut self, path: &Path, finding: Finding, now: Duration, deadline: Duration) {
        let retry = self.0.entry(path.into()).or_default();
        let failed_recently = now < retry.last + 2 * (retry.delay + SLOWEST_RETRY + deadline);
        let delay = if !finding.is_costly || !failed_recently {
            FIRST_RETRY
        } else if finding.has_timed_out && retry.has_timed_out {
            deadline.saturating_mul(DEADLINES_AFTER_TIMEOUT)
        } else {
            (2 * retry.delay).clamp(FIRST_RETRY, SLOWEST_RETRY)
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
