//! When changes that nobody syncs are committed.

use std::time::Duration;

use parking_lot::MutexGuard;

use super::Store;
use super::state::Mode;

/// Leaves a second for the commit itself, so that no change is more than 5 s old and unstored.
const COMMIT_DELAY: Duration = Duration::from_secs(4);

impl Store {
    pub(super) fn keep_committing(&self) {
        let mut state = self.state.lock();
        while !state.stopping {
            let since = state.dirty_since.filter(|_| !matches!(state.mode, Mode::Stopped(_)));
            match since.map(|since| (since + COMMIT_DELAY).saturating_sub(self.now())) {
                None => {
                    state.timer_is_off = true;
                    self.alarm.wait(&mut state);
                }
                Some(Duration::ZERO) => {
                    if let Err(error) = MutexGuard::unlocked(&mut state, || self.sync()) {
                        log::warn!("changes are waiting to be stored: {error}");
                        state.dirty_since = Some(self.now());
                    } else if state.committed_version == state.version {
                        state.dirty_since = None;
                    }
                }
                Some(delay) => drop(self.alarm.wait_for(&mut state, delay)),
            }
        }
    }
}
