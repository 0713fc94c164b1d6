//! Decides on which thread a request runs, and contains its panics.
//!
//! Invariant: one session thread is always left for requests that are answered from memory, so
//! `ls` and `df` go on while a node hangs. A request that may wait for a node runs on its session
//! thread only while it holds one of the permits, which saves a hand-over in the usual case.
//! Otherwise it goes to the pool of its queue, so that stuck commits do not hold up reads either.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::mounted::Mounted;
use super::relay::{Relay, SESSION_THREADS};
use crate::base::pool::ThreadPool;

const PERMITS: usize = SESSION_THREADS - 1;

/// Handing a write over means copying its data. For one this large, a short wait costs less.
const LARGE_WRITE_BYTES: usize = 128 << 10;
const LARGE_WRITE_PATIENCE: Duration = Duration::from_millis(10);

/// A request that takes longer is worth waking another thread for.
const QUICK: Duration = Duration::from_micros(100);
/// The same for a commit, whose caller seldom has another request under way.
const QUICK_SYNC: Duration = Duration::from_millis(1);

/// Requests are queued apart by what they may wait for.
#[derive(Clone, Copy)]
pub enum QueueKind {
    /// Shares to arrive.
    Read,
    /// Room in the journal.
    Edit,
    /// Room for dirty data, and then reads and write-backs of the same pages.
    Write,
    /// Room for dirty data.
    WriteBack,
    /// A commit.
    Sync,
    /// Reads and write-backs, which therefore must never queue behind it.
    Kernel,
}

/// The name and the most threads of each queue's pool, in the order of `QueueKind`.
const POOLS: [(&str, usize); 6] = [
    ("fuse-read", 16),
    ("fuse-edit", 2),
    ("fuse-write", 4),
    ("fuse-writeback", 2),
    ("fuse-sync", 16),
    ("fuse-kernel", 4),
];

pub struct Dispatcher {
    pub mounted: Arc<Mounted>,
    taken_permits: Mutex<usize>,
    permit_freed: Condvar,
    pools: [ThreadPool; POOLS.len()],
    /// Whether each queue's last request was slow, which is the best guess at its next.
    was_slow: [AtomicBool; POOLS.len()],
    pub relay: Relay,
}

impl Drop for Dispatcher {
    fn drop(&mut self) {
        self.pools.iter_mut().for_each(ThreadPool::join);
    }
}

struct ThreadPermit<'a>(&'a Dispatcher);

impl Drop for ThreadPermit<'_> {
    fn drop(&mut self) {
        *self.0.taken_permits.lock() -= 1;
        self.0.permit_freed.notify_one();
    }
}

impl Dispatcher {
    pub fn new(mounted: Arc<Mounted>) -> Self {
        Self {
            mounted,
            taken_permits: Mutex::new(0),
            permit_freed: Condvar::new(),
            pools: POOLS.map(|(name, most_threads)| ThreadPool::new(name, most_threads)),
            was_slow: Default::default(),
            relay: Relay::default(),
        }
    }

    /// Runs and answers a request that never waits for a node. It may return long after that.
    pub fn at_once(&self, request: impl FnOnce(&Mounted)) {
        self.silently(request);
        self.relay.linger();
    }

    /// Runs work that never waits for a node, and that no program waits for.
    pub fn silently(&self, work: impl FnOnce(&Mounted)) {
        contain(&self.mounted, work);
    }

    fn run_here(&self, queue: QueueKind, permit: ThreadPermit<'_>, request: impl FnOnce(&Mounted)) {
        let was_slow = &self.was_slow[queue as usize];
        let slow_request = was_slow.load(Ordering::Relaxed).then(|| self.relay.leave());
        let start = Instant::now();
        self.silently(request);
        let slow =
            start.elapsed() > if matches!(queue, QueueKind::Sync) { QUICK_SYNC } else { QUICK };
        was_slow.store(slow, Ordering::Relaxed);
        drop(slow_request);
        drop(permit);
        if !slow {
            self.relay.linger();
        }
    }

    /// Runs a request that may wait.
    pub fn run(&self, queue: QueueKind, request: impl FnOnce(&Mounted) + Send + 'static) {
        if matches!(queue, QueueKind::Kernel) {
            return self.hand_over(queue, request);
        }
        match self.take_permit(Duration::ZERO) {
            Some(permit) => self.run_here(queue, permit, request),
            None => self.hand_over(queue, request),
        }
    }

    /// Runs a write, whose data lies in the session thread's buffer.
    pub fn run_write(
        &self,
        queue: QueueKind,
        data: &[u8],
        request: impl FnOnce(&Mounted, &[u8]) + Send + 'static,
    ) {
        let patient = data.len() >= LARGE_WRITE_BYTES && self.pools[queue as usize].is_idle();
        match self.take_permit(if patient { LARGE_WRITE_PATIENCE } else { Duration::ZERO }) {
            Some(permit) => self.run_here(queue, permit, |mounted| request(mounted, data)),
            None => {
                let mut copy = self.mounted.filesystem.buffer(data.len());
                copy.copy_from_slice(data);
                self.hand_over(queue, move |mounted| request(mounted, &copy));
            }
        }
    }

    /// Runs work that may wait, and that no program waits for. Much of it may come in one request.
    pub fn run_silently(&self, queue: QueueKind, work: impl FnOnce(&Mounted) + Send + 'static) {
        match self.take_permit(Duration::ZERO) {
            Some(_permit) => self.silently(work),
            None => self.hand_over(queue, work),
        }
    }

    fn hand_over(&self, queue: QueueKind, request: impl FnOnce(&Mounted) + Send + 'static) {
        let mounted = Arc::clone(&self.mounted);
        self.pools[queue as usize].submit_or_drop(Box::new(move || contain(&mounted, request)));
    }

    fn take_permit(&self, patience: Duration) -> Option<ThreadPermit<'_>> {
        let mut taken = self.taken_permits.lock();
        if *taken == PERMITS && !patience.is_zero() {
            self.permit_freed.wait_while_for(&mut taken, |taken| *taken == PERMITS, patience);
        }
        (*taken < PERMITS).then(|| {
            *taken += 1;
            ThreadPermit(self)
        })
    }
}

/// A reply that is dropped by a panic answers EIO by itself.
fn contain(mounted: &Mounted, request: impl FnOnce(&Mounted)) {
    if catch_unwind(AssertUnwindSafe(|| request(mounted))).is_err() {
        mounted.filesystem.poison();
        log::error!(
            "a request hit a bug in secfs, so nothing more is stored; what was synced is safe: \
             unmount, mount again, and report the message above"
        );
    }
}
