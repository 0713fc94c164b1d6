//! What the log does by itself, one step at a time.

use std::time::Duration;

use super::clean::Urgency;
use super::edit::writable;
use super::state::Mode;
use super::{Error, ErrorClass, Store};

/// A volume is idle when it has had no edit for this long.
pub(super) const IDLE: Duration = Duration::from_secs(2);

impl Store {
    /// Does the most urgent piece of upkeep, and says whether there was any.
    pub fn upkeep_step(&self, idle: bool) -> Result<bool, Error> {
        self.reconnect(false);
        let state = self.state.lock();
        if !matches!(state.mode, Mode::Writing(_)) {
            return Ok(false);
        }
        let (is_writable, commit_failed) = (writable(&state).is_ok(), state.commit_failed);
        drop(state);
        self.cluster.delete_dropped(false);
        if !is_writable {
            return Ok(false);
        }
        if commit_failed {
            self.commit(&mut self.committer.lock())?;
        }
        self.sweep_if_due();
        let _upkeep = self.upkeep.lock();
        if self.is_checkpoint_due(idle && !self.cluster.is_on_hold()) {
            self.write_checkpoint()?;
            return Ok(true);
        }
        if self.cluster.is_on_hold() {
            return Ok(false);
        }
        self.count_late_uploads();
        if self.heal_some()? {
            return Ok(true);
        }
        self.release_anchors()?;
        let is_full = self.state.lock().budget.available == 0;
        if is_full && self.give_up_earlier() {
            return Ok(true);
        }
        match self.migrate_some() {
            // Damaged files hold a reshape up until they are deleted, but nothing else.
            Err(error) if error.class() == ErrorClass::Unreadable => {}
            Ok(false) => {}
            outcome => return outcome,
        }
        let cleaned = self.clean(if idle { Urgency::Idle } else { Urgency::Busy })?;
        if cleaned {
            self.sync()?;
        }
        Ok(cleaned)
    }

    /// Does all the upkeep that an idle volume would get, without background threads.
    #[cfg(any(test, feature = "internals"))]
    pub fn settle(&self) -> Result<(), Error> {
        self.reconnect(true);
        self.sync()?;
        while self.upkeep_step(true)? {}
        self.sync()?;
        if matches!(self.state.lock().mode, Mode::Writing(_)) {
            self.cluster.delete_dropped(true);
        }
        Ok(())
    }
}
