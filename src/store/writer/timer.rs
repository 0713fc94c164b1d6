//! When changes that nobody syncs are committed.
//!
//! `sync` never reaches a FUSE filesystem. So on local nodes a commit follows as soon as writing
//! pauses. Where a commit costs a request to a provider, changes gather for as long as is allowed.

use std::time::Duration;

use parking_lot::MutexGuard;

use super::session::Writer;
use crate::shares::Cluster;
use crate::store::state::State;

/// Leaves a second for the commit itself, so that no change is more than 5 s old and unstored.
const COMMIT_DELAY: Duration = Duration::from_secs(4);
/// Leaves as long again for the commit itself, so that it is done within half a second.
const PAUSE: Duration = Duration::from_millis(250);

/// The life of a background thread.
pub fn keep_committing(writer: &Writer) {
    let log = writer.log();
    // After a failure, a pause is no reason to try again at once.
    let mut retry_at = Duration::ZERO;
    loop {
        let is_local = has_only_local_nodes(log.cluster());
        let mut state = log.lock();
        if log.is_stopping() {
            return;
        }
        let due = due(&state, is_local && log.now() >= retry_at);
        match due.map(|due| due.saturating_sub(log.now())) {
            None => {
                state.changes.let_timer_sleep();
                log.wait_for_timer(&mut state, None);
            }
            Some(Duration::ZERO) => {
                if let Err(error) = MutexGuard::unlocked(&mut state, || writer.sync()) {
                    log::warn!("changes are waiting to be stored: {error}");
                    state.changes.reset_timer(Some(log.now()));
                    retry_at = log.now() + COMMIT_DELAY;
                } else if state.changes.all_committed() {
                    state.changes.reset_timer(None);
                }
            }
            // Only the first change wakes this thread, and that may have been one of upkeep.
            Some(delay) if is_local => log.wait_for_timer(&mut state, Some(delay.min(PAUSE))),
            Some(delay) => log.wait_for_timer(&mut state, Some(delay)),
        }
    }
}

fn has_only_local_nodes(cluster: &Cluster) -> bool {
    cluster.members().iter().all(|member| match member.capacity() {
        Some(capacity) => !capacity.remote,
        // One that is written to, and has not been measured yet, may be remote.
        None => !member.takes_writes(),
    })
}

/// When to commit, if anything is to be. What only upkeep has changed is in no hurry.
fn due(state: &State, at_a_pause: bool) -> Option<Duration> {
    if state.tenure.has_stopped() {
        return None;
    }
    let latest = state.changes.dirty_since()? + COMMIT_DELAY;
    let has_edits = state.changes.upper_bytes() > 0;
    Some(if at_a_pause && has_edits {
        latest.min(state.changes.last_edit() + PAUSE)
    } else {
        latest
    })
}
