//! When changes that nobody syncs are committed.
//!
//! `sync` never reaches a FUSE filesystem. So where requests are free, a commit follows as soon as writing
//! pauses. Where a commit costs a request to a provider, changes gather for as long as is allowed.

use std::time::Duration;

use super::session::Writer;
use crate::base::Next;
use crate::store::state::State;

/// Leaves a second for the commit itself, so that no change is more than 5 s old and unstored.
const COMMIT_DELAY: Duration = Duration::from_secs(4);
/// Leaves as long again for the commit itself, so that it is done within half a second.
const PAUSE: Duration = Duration::from_millis(250);

/// A task, whose bell the first change rings.
#[derive(Default)]
pub struct CommitTimer {
    /// After a failure, a pause is no reason to try again at once.
    retry_at: Duration,
}

impl CommitTimer {
    pub fn step(&mut self, writer: &Writer, now: Duration) -> Next {
        let log = &*writer.log;
        let is_free =
            !log.cluster.members().iter().any(|it| it.id().is_some() && it.profile().is_billed);
        let state = log.lock();
        let Some(due) = due(&state, is_free && now >= self.retry_at) else {
            return Next::WHEN_RUNG;
        };
        drop(state);
        if now < due {
            // Only the first change rings, and that may have been one of upkeep.
            return Next::after(if is_free { PAUSE.min(due - now) } else { due - now });
        }
        let outcome = writer.sync();
        let changes = &mut log.lock().changes;
        if let Err(error) = outcome {
            log::warn!("changes are waiting to be stored: {error}");
            changes.dirty_since = Some(log.now());
            self.retry_at = log.now() + COMMIT_DELAY;
        } else if changes.all_committed() {
            changes.dirty_since = None;
        }
        Next::NOW
    }
}

/// When to commit, if anything is to be. What only upkeep has changed is in no hurry.
fn due(state: &State, at_a_pause: bool) -> Option<Duration> {
    if state.authority.has_stopped() {
        return None;
    }
    let latest = state.changes.dirty_since? + COMMIT_DELAY;
    let has_edits = state.changes.upper_bytes() > 0;
    Some(if at_a_pause && has_edits { latest.min(state.changes.last_edit + PAUSE) } else { latest })
}
