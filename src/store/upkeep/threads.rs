//! The threads of a mounted volume.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use super::context::Upkeep;
use super::scheduler::Scheduler;
use crate::store::buffer::dirty::IN_FLIGHT;
use crate::store::buffer::flush;
use crate::store::error::Error;
use crate::store::writer::timer;

const PREFETCHERS: usize = 6;

/// The threads that flush, commit, prefetch, heal, clean and migrate. Dropping it stops them.
pub struct Background {
    upkeep: Arc<Upkeep>,
    threads: Vec<JoinHandle<()>>,
}

impl Background {
    pub(in crate::store) fn spawn(upkeep: Arc<Upkeep>) -> Self {
        let mut background = Self::spawn_prefetchers(upkeep);
        for _ in 0..IN_FLIGHT {
            background.add("secfs-flush", |it| flush::keep_flushing(it.log()));
        }
        background.add("secfs-commit", |it| timer::keep_committing(it.writer()));
        background.add("secfs-upkeep", |it| Scheduler::new(it).run_until(Duration::MAX));
        background
    }

    pub(in crate::store) fn spawn_prefetchers(upkeep: Arc<Upkeep>) -> Self {
        upkeep.reader().set_prefetching(true);
        let mut background = Self { upkeep, threads: Vec::new() };
        for _ in 0..PREFETCHERS {
            background.add("secfs-prefetch", |it| it.reader().keep_prefetching());
        }
        background
    }

    fn add(&mut self, name: &str, duty: fn(&Upkeep)) {
        let upkeep = self.upkeep.clone();
        let run = move || {
            if std::panic::catch_unwind(AssertUnwindSafe(|| duty(&upkeep))).is_err() {
                upkeep.log().stop_writing(Error::Panicked);
            }
        };
        match std::thread::Builder::new().name(name.into()).spawn(run) {
            Ok(thread) => self.threads.push(thread),
            Err(error) => log::error!("cannot start the thread {name}: {error}"),
        }
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        let log = self.upkeep.log();
        log.set_stopping(true);
        log.cluster().wakeup().ring();
        self.upkeep.reader().set_prefetching(false);
        for thread in self.threads.drain(..) {
            // A panic in it has stopped the log already.
            let _ = thread.join();
        }
        log.set_stopping(false);
    }
}
