//! What every part of the log works on: its state, its nodes, and the means to wait for either.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::env::{Env, Options};
use super::error::Error;
use super::index::census::Census;
use super::index::deferral::Moment;
use super::index::table::{Index, Indexed};
use super::state::State;
use super::writer::authority::Mode;
use crate::base::{Bell, LockRank, Ranked, RankedGuard};
use crate::shares::{Cluster, ObjectId};

pub type Locked<'a> = RankedGuard<MutexGuard<'a, State>>;

pub struct Log {
    pub env: Env,
    pub options: Options,
    pub cluster: Cluster,
    state: Ranked<Mutex<State>>,
    census: Ranked<Mutex<Census>>,
    /// A buffer was sealed or stored, or the mode changed.
    changed: Condvar,
    /// The same for the tasks that store buffers.
    pub flush_bell: Arc<Bell>,
    /// For the task that commits in time.
    pub timer_bell: Arc<Bell>,
    /// The background tasks are to end.
    pub is_stopping: Arc<AtomicBool>,
}

impl Log {
    pub fn new(env: Env, options: Options, cluster: Cluster, state: State) -> Self {
        Self {
            env,
            options,
            cluster,
            state: Ranked::new(LockRank::Log, Mutex::new(state)),
            census: Ranked::new(LockRank::Census, Mutex::default()),
            changed: Condvar::new(),
            flush_bell: Arc::default(),
            timer_bell: Arc::default(),
            is_stopping: Arc::default(),
        }
    }

    /// Never hold it across node I/O.
    pub fn lock(&self) -> Locked<'_> {
        self.state.lock()
    }

    /// How well the objects are kept just now. Call it without the log's lock.
    pub fn census(&self) -> RankedGuard<MutexGuard<'_, Census>> {
        let mut census = self.census.lock();
        census.update(&self.cluster, |look| look(&mut self.lock().index));
        census
    }

    /// Visits the index up to the object `newest`, and lets go of the log's lock every so often.
    pub fn for_each_entry(
        &self,
        newest: Option<ObjectId>,
        mut visit: impl FnMut(&Index, &Indexed),
    ) {
        const BATCH: usize = 512;
        let mut last = None;
        loop {
            let mut state = self.lock();
            let before = last;
            let rest = state.index.entries_after(last).take_while(|it| Some(it.id()) <= newest);
            for entry in rest.take(BATCH) {
                visit(&state.index, entry);
                last = Some(entry.id());
            }
            if last == before {
                return;
            }
            MutexGuard::bump(&mut state.inner);
        }
    }

    pub fn now(&self) -> Duration {
        self.env.runtime.now()
    }

    /// Since 1970.
    pub fn wall_seconds(&self) -> u64 {
        let since = self.env.runtime.wall().duration_since(std::time::UNIX_EPOCH);
        since.map_or(0, |since| since.as_secs())
    }

    /// The present, as a backoff sees it.
    pub fn moment(&self, state: &State) -> Moment {
        Moment { membership_version: state.authority.membership_version(), time: self.now() }
    }

    pub fn wait_for_change(&self, state: &mut Locked<'_>) {
        self.changed.wait(&mut state.inner);
    }

    pub fn announce_change(&self) {
        self.changed.notify_all();
        self.flush_bell.ring();
    }

    /// Notes a change that the next commit must hold, and that should have one soon.
    pub fn mark_dirty(&self, state: &mut State) {
        state.changes.count();
        self.start_timer(state);
    }

    /// Sees to it that a commit is tried within its delay.
    pub fn start_timer(&self, state: &mut State) {
        if state.changes.dirty_since.is_none() {
            state.changes.dirty_since = Some(self.now());
            self.timer_bell.ring();
        }
    }

    /// Ends writing for good.
    pub fn stop_writing(&self, cause: Error) {
        let mut state = self.lock();
        if !state.authority.has_stopped() && !matches!(cause, Error::Closed) {
            log::error!("{cause}");
        }
        state.authority.set_mode(Mode::Stopped(cause));
        self.announce_change();
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(Ordering::Relaxed)
    }

    pub fn refuse_on_hold(&self) -> Result<(), Error> {
        if self.cluster.is_on_hold() { Err(Error::OnHold) } else { Ok(()) }
    }
}
