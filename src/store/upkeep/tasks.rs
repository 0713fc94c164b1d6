//! The tasks of a mounted volume.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use super::context::Role;
use super::scheduler::Scheduler;
use crate::base::{Background, Bell, Next};
use crate::shares::Watch;
use crate::store::buffer::dirty::IN_FLIGHT;
use crate::store::buffer::flush;
use crate::store::error::Error;
use crate::store::log::Log;
use crate::store::read::reader::{Prefetcher, Reader};
use crate::store::writer::timer::CommitTimer;

const PREFETCHERS: usize = 6;

pub fn spawn_prefetchers(log: &Arc<Log>, reader: &Arc<Reader>) -> Background {
    let mut tasks = Background::new(log.env.runtime.clone(), log.is_stopping.clone());
    for prefetcher in (0..PREFETCHERS).map(|_| Prefetcher::new(reader.clone())) {
        add(&mut tasks, log, "secfs-prefetch", &reader.has_work, move |_, _| prefetcher.step());
    }
    tasks
}

pub fn spawn_all(log: &Arc<Log>, reader: &Arc<Reader>, role: &Role) -> Background {
    let mut tasks = spawn_prefetchers(log, reader);
    if let Role::Writer(upkeep) = role {
        for _ in 0..IN_FLIGHT {
            add(&mut tasks, log, "secfs-flush", &log.flush_bell, |log, _| flush::step(log));
        }
        let (upkeep, mut timer) = (upkeep.clone(), CommitTimer::default());
        let commit = move |_: &Log, now| timer.step(&upkeep.writer, now);
        add(&mut tasks, log, "secfs-commit", &log.timer_bell, commit);
    }
    let mut scheduler = Scheduler::new(log.clone(), reader.clone(), role.clone());
    add(&mut tasks, log, "secfs-upkeep", &log.cluster.wakeup, move |_, now| scheduler.step(now));
    let mut watch = Watch::default();
    let look = move |log: &Log, now| watch.step(&log.cluster, now);
    add(&mut tasks, log, "secfs-watch", &Arc::default(), look);
    tasks
}

/// A panic in the task ends it, and all writing.
fn add(
    background: &mut Background,
    log: &Arc<Log>,
    name: &str,
    wakeup: &Arc<Bell>,
    mut task: impl FnMut(&Log, Duration) -> Next + Send + 'static,
) {
    let log = log.clone();
    let step = move |now| {
        catch_unwind(AssertUnwindSafe(|| task(&log, now))).unwrap_or_else(|_| {
            log.stop_writing(Error::Panicked);
            Next::after(Duration::MAX)
        })
    };
    if let Err(error) = background.spawn(name, wakeup.clone(), step) {
        log::error!("cannot start the thread {name}: {error}");
    }
}
