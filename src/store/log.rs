//! What every part of the log works on: its state, its nodes, and the means to wait for either.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::env::{Env, Options};
use super::error::Error;
use super::index::backoff::Moment;
use super::index::census::Census;
use super::index::table::{Index, Indexed};
use super::state::State;
use super::writer::tenure::Mode;
use crate::base::runtime::Bell;
use crate::shares::{Cluster, ObjectId};

pub type Locked<'a> = MutexGuard<'a, State>;

pub struct Log {
    env: Env,
    options: Options,
    cluster: Cluster,
    state: Mutex<State>,
    census: Mutex<Census>,
    /// A buffer was sealed or stored, or the mode changed.
    changed: Condvar,
    /// For the thread that commits in time.
    timer: Condvar,
    /// The background threads are to end.
    is_stopping: AtomicBool,
    /// Rings when that is set.
    stop: Bell,
}

impl Log {
    pub fn new(env: Env, options: Options, cluster: Cluster, state: State) -> Self {
        Self {
            env,
            options,
            cluster,
            state: Mutex::new(state),
            census: Mutex::default(),
            changed: Condvar::new(),
            timer: Condvar::new(),
            is_stopping: AtomicBool::new(false),
            stop: Bell::default(),
        }
    }

    pub fn env(&self) -> &Env {
        &self.env
    }

    pub fn options(&self) -> &Options {
        &self.options
    }

    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    /// Never hold it across node I/O.
    pub fn lock(&self) -> Locked<'_> {
        self.state.lock()
    }

    /// How well the objects are kept just now. Call it without the log's lock.
    pub fn census(&self) -> MutexGuard<'_, Census> {
        let mut census = self.census.lock();
        census.update(&self.cluster, || MutexGuard::map(self.lock(), |state| &mut state.index));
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
            let state = self.lock();
            let before = last;
            let rest = state.index.entries_after(last).take_while(|it| Some(it.id()) <= newest);
            for entry in rest.take(BATCH) {
                visit(&state.index, entry);
                last = Some(entry.id());
            }
            if last == before {
                return;
            }
            MutexGuard::unlock_fair(state);
        }
    }

    pub fn now(&self) -> Duration {
        self.env.runtime.now()
    }

    /// Since 1970.
    pub fn wall_seconds(&self) -> u64 {
        let since = self.env.wall_time().duration_since(std::time::UNIX_EPOCH);
        since.map_or(0, |since| since.as_secs())
    }

    /// The present, as a backoff sees it.
    pub fn moment(&self, state: &State) -> Moment {
        Moment { membership_version: state.tenure.membership_version(), time: self.now() }
    }

    pub fn wait_for_change(&self, state: &mut Locked<'_>) {
        self.changed.wait(state);
    }

    pub fn announce_change(&self) {
        self.changed.notify_all();
    }

    /// Sleeps until the timer is started, the threads are to end, or `limit` has passed.
    pub fn wait_for_timer(&self, state: &mut Locked<'_>, limit: Option<Duration>) {
        match limit {
            Some(limit) => drop(self.timer.wait_for(state, limit)),
            None => self.timer.wait(state),
        }
    }

    /// Notes a change that the next commit must hold, and that should have one soon.
    pub fn mark_dirty(&self, state: &mut State) {
        state.changes.count();
        self.start_timer(state);
    }

    /// Sees to it that a commit is tried within its delay.
    pub fn start_timer(&self, state: &mut State) {
        if state.changes.start_timer(self.now()) {
            self.timer.notify_all();
        }
    }

    /// Ends writing for good.
    pub fn stop_writing(&self, cause: Error) {
        let mut state = self.lock();
        if !state.tenure.has_stopped() && !matches!(cause, Error::Closed) {
            log::error!("{cause}");
        }
        state.tenure.set_mode(Mode::Stopped(cause));
        self.announce_change();
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(Ordering::Relaxed)
    }

    /// Tells the background threads to end, or lets them run again.
    pub fn set_stopping(&self, is_stopping: bool) {
        // Under the lock, so that no thread is between looking at it and waiting.
        let _state = self.lock();
        self.is_stopping.store(is_stopping, Ordering::Relaxed);
        self.changed.notify_all();
        self.timer.notify_all();
        if is_stopping {
            self.stop.ring();
        }
    }

    /// Sleeps until that time, or until the background threads are to end. For one thread only.
    pub fn pause_until(&self, time: Duration) {
        while !self.is_stopping() && self.env.runtime.wait(&self.stop, time) {}
    }

    pub fn refuse_on_hold(&self) -> Result<(), Error> {
        if self.cluster.is_on_hold() { Err(Error::OnHold) } else { Ok(()) }
    }
}
