//! The real runtime: the system's clock and randomness, and threads that start when needed.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::{Bell, Job, Lane, Runtime};

/// While nodes answer within this, callers stay awake for them: setting a timer, sleeping and being
/// woken would add half as much again.
const WAKEFUL: Duration = Duration::from_micros(500);

pub struct Threads {
    start: Instant,
    was_quick: AtomicBool,
}

impl Default for Threads {
    fn default() -> Self {
        Self { start: Instant::now(), was_quick: false.into() }
    }
}

impl Runtime for Threads {
    fn now(&self) -> Duration {
        self.start.elapsed()
    }

    fn wall(&self) -> SystemTime {
        // Other file systems stamp files with the coarse clock. With a finer one, a file of ours
        // could look newer than one that was written there after it.
        let now = rustix::time::clock_gettime(rustix::time::ClockId::RealtimeCoarse);
        SystemTime::UNIX_EPOCH + Duration::try_from(now).unwrap_or_default()
    }

    fn random(&self) -> u64 {
        rand::random()
    }

    fn lane(&self, _site: &Path, width: usize) -> Box<dyn Lane> {
        Box::new(ThreadLane { width, queue: Arc::default() })
    }

    fn wait(&self, bell: &Bell, until: Duration) -> bool {
        let start = self.now();
        let wakeful = if self.was_quick.load(Ordering::Relaxed) { WAKEFUL } else { Duration::ZERO };
        let mut rung = false;
        while !rung && self.now() < until.min(start + wakeful) {
            std::thread::yield_now();
            rung = bell.listen(Some(Duration::ZERO));
        }
        if !rung {
            rung = bell.listen(Some(until.saturating_sub(self.now())));
        }
        self.was_quick.store(self.now() < start + WAKEFUL, Ordering::Relaxed);
        rung
    }
}

/// Its threads are never joined, since one may be stuck in a hung node.
struct ThreadLane {
    width: usize,
    queue: Arc<Queue>,
}

#[derive(Default)]
struct Queue {
    state: Mutex<QueueState>,
    work: Condvar,
}

#[derive(Default)]
struct QueueState {
    jobs: VecDeque<Job>,
    threads: usize,
    closed: bool,
}

impl Lane for ThreadLane {
    fn submit(&self, job: Job) {
        let mut state = self.queue.state.lock();
        state.jobs.push_back(job);
        if !self.queue.work.notify_one() && state.threads < self.width {
            let queue = self.queue.clone();
            let builder = std::thread::Builder::new().name("secfs-node".into());
            match builder.spawn(move || queue.serve()) {
                Ok(_) => state.threads += 1,
                Err(error) => log::error!("cannot start a thread for a node: {error}"),
            }
        }
    }
}

impl Drop for ThreadLane {
    fn drop(&mut self) {
        self.queue.state.lock().closed = true;
        self.queue.work.notify_all();
    }
}

impl Queue {
    fn serve(&self) {
        let mut state = self.state.lock();
        loop {
            match state.jobs.pop_front() {
                // A job that panics never answers, so its caller treats the node as hung.
                Some(job) => {
                    drop(MutexGuard::unlocked(&mut state, || catch_unwind(AssertUnwindSafe(job))))
                }
                None if state.closed => return,
                None => self.work.wait(&mut state),
            }
        }
    }
}
