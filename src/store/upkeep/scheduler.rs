//! The loop that runs upkeep. While the volume is healthy and idle, it wakes once a minute.
//!
//! It has its time from the runtime alone, so the simulator runs this very loop.

use std::time::Duration;

use super::context::Upkeep;
use super::plan::waking::{self, FULL_RETRY, Outlook};
use super::{migrate, step};
use crate::base::memory;
use crate::shares::{Watch, sweep};
use crate::store::error::Error;
use crate::store::space::measure;

/// A volume is idle when it has had no edit for this long.
const IDLE: Duration = Duration::from_secs(2);

pub struct Scheduler<'a> {
    upkeep: &'a Upkeep,
    watch: Watch<'a>,
    /// When anything was last read, written or kept up. `None` once memory and files are let go.
    last_use: Option<Duration>,
    last_measured: Duration,
}

impl<'a> Scheduler<'a> {
    pub fn new(upkeep: &'a Upkeep) -> Self {
        let now = upkeep.log().now();
        Self {
            upkeep,
            watch: Watch::new(upkeep.log().cluster()),
            last_use: Some(now),
            last_measured: now,
        }
    }

    /// Runs until that time, or until the background threads are to end.
    pub fn run_until(&mut self, end: Duration) {
        let log = self.upkeep.log();
        while !log.is_stopping() && log.now() < end {
            self.watch.look_if_due();
            let start = log.now();
            let outcome = self.step(start);
            let pause = match &outcome {
                Ok(true) => continue,
                Ok(false) => waking::pause_after(log.now() - start),
                Err(error) => {
                    log::warn!("upkeep will try again: {error}");
                    FULL_RETRY
                }
            };
            self.rest_if_unused();
            log.pause_until(end.min(log.now() + pause));
            self.measure_if_full();
            let outlook = if outcome.is_ok() { self.outlook(start) } else { Outlook::Unfinished };
            let wake_at = waking::sleep(outlook).map_or(end, |time| end.min(log.now() + time));
            if !log.is_stopping() {
                self.watch.wait_for_wakeup(wake_at);
            }
        }
    }

    fn step(&mut self, now: Duration) -> Result<bool, Error> {
        let log = self.upkeep.log();
        let is_idle = now >= log.lock().changes.last_edit() + IDLE;
        let outcome = step::run(self.upkeep, is_idle);
        if self.upkeep.reader().take_was_used() || !is_idle || matches!(outcome, Ok(true)) {
            self.last_use = Some(log.now());
        }
        outcome
    }

    fn rest_if_unused(&mut self) {
        let log = self.upkeep.log();
        if self.last_use.take_if(|last_use| log.now() >= *last_use + IDLE).is_some() {
            self.upkeep.reader().clear_cache();
            log.cluster().rest();
            memory::give_back();
        }
    }

    fn is_full(&self) -> bool {
        let log = self.upkeep.log();
        log.lock().budget.is_full() && !log.options().read_only
    }

    fn measure_if_full(&mut self) {
        let log = self.upkeep.log();
        if self.is_full() && log.now() >= self.last_measured + FULL_RETRY {
            measure::free_space(log);
            self.last_measured = log.now();
        }
    }

    /// For a step that began at `start`, and so did not try what was backed off then.
    fn outlook(&self, start: Duration) -> Outlook {
        let log = self.upkeep.log();
        if self.last_use.is_some()
            || self.upkeep.writer().is_short_of_nodes()
            || !sweep::unswept(log.cluster()).is_empty()
            || migrate::remaining_bytes(log).is_some()
        {
            return Outlook::Unfinished;
        }
        if self.is_full() {
            return Outlook::Full;
        }
        let state = log.lock();
        match state.index.next_retry(log.moment(&state).at(start)) {
            Some(due) => Outlook::BackedOff(due.saturating_sub(log.now())),
            None => Outlook::Settled,
        }
    }
}
