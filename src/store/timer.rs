//! When changes that nobody syncs are committed.
//!
//! `sync` never reaches a FUSE filesystem. So on local nodes a commit follows as soon as writing
//! pauses. Where a commit costs a request to a provider, changes gather for as long as is allowed.

use std::time::Duration;

use parking_lot::MutexGuard;

use super::Store;
use super::state::{Mode, State};

/// Leaves a second for the commit itself, so that no change is more than 5 s old and unstored.
const COMMIT_DELAY: Duration = Duration::from_secs(4);
/// Leaves as long again for the commit itself, so that it is done within half a second.
const PAUSE: Duration = Duration::from_millis(250);

impl Store {
    pub(super) fn keep_committing(&self) {
        // After a failure, a pause is no reason to try again at once.
        let mut retry_at = Duration::ZERO;
        loop {
            let is_local = self.has_only_local_nodes();
            let mut state = self.state.lock();
            if state.stopping {
                return;
            }
            let due = due(&state, is_local && self.now() >= retry_at);
            match due.map(|due| due.saturating_sub(self.now())) {
                None => {
                    state.timer_is_off = true;
                    self.alarm.wait(&mut state);
                }
                Some(Duration::ZERO) => {
                    if let Err(error) = MutexGuard::unlocked(&mut state, || self.sync()) {
                        log::warn!("changes are waiting to be stored: {error}");
                        state.dirty_since = Some(self.now());
                        retry_at = self.now() + COMMIT_DELAY;
                    } else if state.committed_version == state.version {
                        state.dirty_since = None;
                    }
                }
                // Only the first change wakes this thread, and that may have been one of upkeep.
                Some(delay) if is_local => drop(self.alarm.wait_for(&mut state, delay.min(PAUSE))),
                Some(delay) => drop(self.alarm.wait_for(&mut state, delay)),
            }
        }
    }

    fn has_only_local_nodes(&self) -> bool {
        self.cluster.members().iter().all(|member| {
            let state = member.state();
            // One that is written to, and has not been measured yet, may be remote.
            state.capacity.map_or(!state.is_claimed(), |capacity| !capacity.remote)
        })
    }
}

/// When to commit, if anything is to be. What only upkeep has changed is in no hurry.
fn due(state: &State, at_a_pause: bool) -> Option<Duration> {
    if matches!(state.mode, Mode::Stopped(_)) {
        return None;
    }
    let latest = state.dirty_since? + COMMIT_DELAY;
    let has_edits = state.journal.len() > 0;
    Some(if at_a_pause && has_edits { latest.min(state.last_edit + PAUSE) } else { latest })
}
