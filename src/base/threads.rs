//! The real runtime: the system's clock and randomness, and threads that start when needed.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use super::pool::ThreadPool;
use super::runtime::{Bell, Job, JobQueue, Runtime};
use super::spin;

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
        // It is asked through the C library, so that a test can set it with libfaketime.
        let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: the call writes one `timespec`, and leaves it alone if it fails.
        unsafe { libc::clock_gettime(libc::CLOCK_REALTIME_COARSE, &mut now) };
        let seconds = u64::try_from(now.tv_sec).unwrap_or(0);
        SystemTime::UNIX_EPOCH + Duration::new(seconds, now.tv_nsec as u32)
    }

    fn random(&self) -> u64 {
        rand::random()
    }

    fn queue(&self, _site: &Path, width: usize) -> Box<dyn JobQueue> {
        Box::new(ThreadPool::new("secfs-node", width))
    }

    fn wait(&self, bell: &Bell, until: Duration) -> bool {
        let start = self.now();
        let wakeful = if self.was_quick.load(Ordering::Relaxed) { WAKEFUL } else { Duration::ZERO };
        let has_rung = || bell.listen(Duration::ZERO);
        let rung = spin::until(wakeful.min(until.saturating_sub(start)), has_rung)
            || self.sleep(bell, until);
        self.was_quick.store(self.now() < start + WAKEFUL, Ordering::Relaxed);
        rung
    }

    fn sleep(&self, bell: &Bell, until: Duration) -> bool {
        bell.listen(until.saturating_sub(self.now()))
    }
}

/// A job that panics never answers, so its caller treats the node as hung.
impl JobQueue for ThreadPool {
    fn submit(&self, job: Job) {
        ThreadPool::submit(self, job);
    }
}
