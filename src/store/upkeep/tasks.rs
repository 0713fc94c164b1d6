//! The tasks of a mounted volume.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use super::context::Role;
use super::scheduler::Scheduler;
use crate::base::background::{Background, Next};
use crate::base::runtime::Bell;
use crate::shares::Watch;
use crate::store::buffer::dirty::IN_FLIGHT;
use crate::store::buffer::flush;
use crate::store::error::Error;
use crate::store::log::Log;
use crate::store::read::reader::{Prefetcher, Reader};
use crate::store::writer::timer::CommitTimer;

const PREFETCHERS: usize = 6;

pub fn spawn_prefetchers(log: &Arc<Log>, reader: &Arc<Reader>) -> Background {
    let mut background = Background::new(log.env.runtime.clone(), log.is_stopping.clone());
    for prefetcher in (0..PREFETCHERS).map(|_| Prefetcher::new(reader.clone())) {
        add(&mut background, log, "secfs-prefetch", prefetcher.wakeup(), move |_, _| {
            prefetcher.step()
        });
    }
    background
}

pub fn spawn_all(log: &Arc<Log>, reader: &Arc<Reader>, role: &Role) -> Background {
    let mut background = spawn_prefetchers(log, reader);
    if let Role::Writer(upkeep) = role {
        for _ in 0..IN_FLIGHT {
            add(&mut background, log, "secfs-flush", log.flush_bell.clone(), |log, _| {
                flush::step(log)
            });
        }
        let (upkeep, mut timer) = (upkeep.clone(), CommitTimer::default());
        let commit = move |_: &Log, now| timer.step(upkeep.writer(), now);
        add(&mut background, log, "secfs-commit", log.timer_bell.clone(), commit);
    }
    let mut scheduler = Scheduler::new(log.clone(), reader.clone(), role.clone());
    add(&mut background, log, "secfs-upkeep", log.cluster.wakeup().clone(), move |_, now| {
        scheduler.step(now)
    });
    let (mut watch, mut is_first) = (Watch::default(), true);
    add(&mut background, log, "secfs-watch", Arc::default(), move |log, _| {
        // Opening has just looked.
        if !std::mem::take(&mut is_first) {
            watch.look(&log.cluster);
        }
        Next::after(Watch::INTERVAL)
    });
    background
}

/// A panic in the task ends it, and all writing.
fn add(
    background: &mut Background,
    log: &Arc<Log>,
    name: &str,
    wakeup: Arc<Bell>,
    mut task: impl FnMut(&Log, Duration) -> Next + Send + 'static,
) {
    let log = log.clone();
    let step = move |now| {
        catch_unwind(AssertUnwindSafe(|| task(&log, now))).unwrap_or_else(|_| {
            log.stop_writing(Error::Panicked);
            Next::after(Duration::MAX)
        })
    };
    if let Err(error) = background.spawn(name, wakeup, step) {
        log::error!("cannot start the thread {name}: {error}");
    }
}
