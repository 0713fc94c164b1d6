//! The threads of a mounted volume. While it is healthy and idle, only upkeep wakes, once a minute.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::Duration;

use super::Store;
use super::flush::IN_FLIGHT;
use super::membership::FIRST_RETRY;
use super::state::Mode;
use super::upkeep::IDLE;
use crate::shares::Watch;

const PREFETCHERS: usize = 6;
/// Upkeep that found nothing to do pauses this long at least, so that it does not run for each fsync.
const LEAST_PAUSE: Duration = Duration::from_millis(200);
/// How often a full node is asked whether it has room again.
const FULL_RETRY: Duration = Duration::from_secs(5);

type Duty = fn(&Store);

/// The threads that flush, commit, prefetch, heal, clean and migrate. Dropping it stops them.
pub struct Background {
    store: Arc<Store>,
    threads: Vec<JoinHandle<()>>,
}

impl Store {
    pub fn spawn_background(self: &Arc<Self>) -> Background {
        self.state.lock().stopping = false;
        self.cache.set_served(true);
        let duties: [(&str, usize, Duty); 4] = [
            ("secfs-flush", IN_FLIGHT, Store::keep_flushing),
            ("secfs-commit", 1, Store::keep_committing),
            ("secfs-upkeep", 1, Store::keep_up),
            ("secfs-prefetch", PREFETCHERS, Store::keep_prefetching),
        ];
        let mut threads = Vec::new();
        for (name, duty) in duties
            .into_iter()
            .flat_map(|(name, count, duty)| std::iter::repeat_n((name, duty), count))
        {
            let store = self.clone();
            let run = move || {
                catch_unwind(AssertUnwindSafe(|| duty(&store))).unwrap_or_else(|_| store.poison())
            };
            match std::thread::Builder::new().name(name.into()).spawn(run) {
                Ok(thread) => threads.push(thread),
                Err(error) => log::error!("cannot start the thread {name}: {error}"),
            }
        }
        Background { store: self.clone(), threads }
    }

    fn keep_flushing(&self) {
        let mut state = self.state.lock();
        while !state.stopping {
            match state
                .next_to_flush(u64::MAX)
                .filter(|_| !state.stalled && matches!(state.mode, Mode::Writing(_)))
            {
                Some(start) => {
                    // The buffer stays, and whoever needs it stored hears the error.
                    let _ = self.flush(state, start);
                    state = self.state.lock();
                }
                None => self.changed.wait(&mut state),
            }
        }
    }

    fn keep_prefetching(&self) {
        while let Some((object, start)) = self.cache.next_prefetch() {
            self.load_chunk(&object, start);
        }
    }

    fn keep_up(&self) {
        let (mut last_use, mut rested, mut last_measured) = (self.now(), false, self.now());
        let mut watch = Watch::new(&self.cluster);
        while !self.state.lock().stopping {
            watch.look_if_due();
            let start = self.now();
            let idle_at = self.state.lock().last_edit + IDLE;
            let outcome = self.upkeep_step(start >= idle_at);
            if self.used.swap(false, Ordering::Relaxed)
                || start < idle_at
                || matches!(outcome, Ok(true))
            {
                (last_use, rested) = (self.now(), false);
            }
            let pause = match &outcome {
                Ok(true) => continue,
                // Looking over a large table takes a while, and must stay a small part of the time.
                Ok(false) => (10 * (self.now() - start)).clamp(LEAST_PAUSE, FIRST_RETRY),
                Err(error) => {
                    log::warn!("upkeep will try again: {error}");
                    FULL_RETRY
                }
            };
            if !rested && self.now() >= last_use + IDLE {
                self.cache.clear();
                self.cluster.rest();
                rested = true;
            }
            self.pause(pause);
            let out_of_space = self.state.lock().budget.available == 0 && !self.options.read_only;
            if out_of_space && self.now() >= last_measured + FULL_RETRY {
                self.measure_space();
                last_measured = self.now();
            }
            let unfinished = !rested
                || outcome.is_err()
                || self.is_short_of_nodes()
                || !self.cluster.unswept().is_empty()
                || self.migration_bytes().is_some();
            let timeout = match (unfinished, out_of_space) {
                (true, _) => Some(FIRST_RETRY / 2),
                (false, true) => Some(FULL_RETRY),
                (false, false) => {
                    self.next_try_after(start).map(|due| due.saturating_sub(self.now()))
                }
            };
            if !self.state.lock().stopping {
                watch.wait_for_attention(timeout);
            }
        }
    }

    fn pause(&self, time: Duration) {
        self.alarm.wait_while_for(&mut self.state.lock(), |state| !state.stopping, time);
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        let store = &self.store;
        store.state.lock().stopping = true;
        store.changed.notify_all();
        store.alarm.notify_all();
        store.cluster.attention.ring();
        store.cache.set_served(false);
        for thread in self.threads.drain(..) {
            // A panic in it has poisoned the log already.
            let _ = thread.join();
        }
        store.state.lock().stopping = false;
    }
}
