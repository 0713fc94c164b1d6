//! The task that runs upkeep. While the volume is healthy and idle, it sleeps.

use std::sync::Arc;
use std::time::Duration;

use super::context::Role;
use super::plan::waking::{self, FULL_RETRY, Outlook};
use super::{migrate, step};
use crate::base::{Next, memory};
use crate::shares::sweep;
use crate::store::log::Log;
use crate::store::read::reader::Reader;
use crate::store::reconnect::is_short_of_nodes;
use crate::store::space::measure;

/// A volume is idle when it has had no edit for this long.
const IDLE: Duration = Duration::from_secs(2);

pub struct Scheduler {
    log: Arc<Log>,
    reader: Arc<Reader>,
    role: Role,
    /// When anything was last read, written or kept up. `None` once memory and files are let go.
    last_use: Option<Duration>,
    last_measured: Duration,
}

impl Scheduler {
    pub fn new(log: Arc<Log>, reader: Arc<Reader>, role: Role) -> Self {
        let now = log.now();
        Self { log, reader, role, last_use: Some(now), last_measured: now }
    }

    /// Its bell is the cluster's.
    pub fn step(&mut self, start: Duration) -> Next {
        if self.is_full() && start >= self.last_measured + FULL_RETRY {
            measure::free_space(&self.log);
            self.last_measured = self.log.now();
        }
        let is_idle = start >= self.log.lock().changes.last_edit + IDLE;
        let outcome = step::run(&self.log, &self.role, is_idle);
        if self.reader.take_was_used() || !is_idle || matches!(outcome, Ok(true)) {
            self.last_use = Some(self.log.now());
        }
        let pause = match &outcome {
            Ok(true) => return Next::NOW,
            Ok(false) => waking::pause_after(self.log.now() - start),
            Err(error) => {
                log::warn!("upkeep will try again: {error}");
                FULL_RETRY
            }
        };
        self.rest_if_unused();
        let outlook = if outcome.is_ok() { self.outlook(start) } else { Outlook::Unfinished };
        Next { pause, sleep: waking::sleep(outlook) }
    }

    fn rest_if_unused(&mut self) {
        if self.last_use.take_if(|last_use| self.log.now() >= *last_use + IDLE).is_some() {
            self.reader.clear_cache();
            self.log.cluster.rest();
            memory::give_back();
        }
    }

    fn is_full(&self) -> bool {
        matches!(self.role, Role::Writer(_)) && self.log.lock().budget.is_full()
    }

    /// For a step that began at `start`, and so did not try what was backed off then.
    fn outlook(&self, start: Duration) -> Outlook {
        let log = &*self.log;
        if self.last_use.is_some()
            || is_short_of_nodes(log)
            || !sweep::unswept(&log.cluster).is_empty()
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
