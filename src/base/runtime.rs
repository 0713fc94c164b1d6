//! Time, chance and concurrency behind one trait, so that a simulator can supply all three.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::{Condvar, Mutex};

/// Work on one node. It never waits for another job.
pub use super::pool::Job;

pub trait Runtime: Send + Sync {
    /// Time since some fixed moment. It never runs backwards.
    fn now(&self) -> Duration;
    fn wall(&self) -> SystemTime;
    /// An unguessable number for an id. The randomness in stripes has its own source.
    fn random(&self) -> u64;
    /// A queue for the node at `site` that runs up to `width` jobs at once, in order.
    fn queue(&self, site: &Path, width: usize) -> Box<dyn JobQueue>;
    /// Returns when `bell` has rung or `now` has reached `until`, and silences the bell. Says
    /// whether it had rung.
    fn wait(&self, bell: &Bell, until: Duration) -> bool;
    /// The same for a wait that is expected to be long.
    fn sleep(&self, bell: &Bell, until: Duration) -> bool {
        self.wait(bell, until)
    }
}

pub trait JobQueue: Send + Sync {
    fn submit(&self, job: Job);
}

/// A wake-up call that is remembered until it is heard.
#[derive(Default)]
pub struct Bell {
    rung: Mutex<bool>,
    signal: Condvar,
}

impl Bell {
    pub fn ring(&self) {
        *self.rung.lock() = true;
        self.signal.notify_one();
    }

    /// Waits in real time. Says whether it rang, and silences it.
    pub fn listen(&self, limit: Duration) -> bool {
        let mut rung = self.rung.lock();
        if !limit.is_zero() {
            self.signal.wait_while_for(&mut rung, |rung| !*rung, limit);
        }
        std::mem::take(&mut *rung)
    }
}

/// Where jobs leave their results for the one caller that waits for them.
pub struct Inbox<T>(Arc<Mailbox<T>>);

struct Mailbox<T> {
    results: Mutex<Vec<T>>,
    bell: Bell,
}

/// A job's end of an [`Inbox`].
pub struct Reply<T>(std::sync::Weak<Mailbox<T>>);

impl<T> Default for Inbox<T> {
    fn default() -> Self {
        Self(Arc::new(Mailbox { results: Mutex::default(), bell: Bell::default() }))
    }
}

impl<T> Inbox<T> {
    pub fn reply(&self) -> Reply<T> {
        Reply(Arc::downgrade(&self.0))
    }

    /// The results that have come, waiting at most until `until` for the first. It may be empty.
    pub fn collect(&self, runtime: &dyn Runtime, until: Duration) -> Vec<T> {
        if self.0.results.lock().is_empty() {
            runtime.wait(&self.0.bell, until);
        }
        std::mem::take(&mut *self.0.results.lock())
    }
}

impl<T> Reply<T> {
    /// False once the caller has given up, so that a job that has not begun can be skipped.
    pub fn is_wanted(&self) -> bool {
        self.0.strong_count() > 0
    }

    pub fn send(self, result: T) {
        if let Some(shared) = self.0.upgrade() {
            shared.results.lock().push(result);
            shared.bell.ring();
        }
    }
}
