//! Making a change wait, or fail, when the log has no room for it. The waiting thread does the work
//! that makes room.

use super::clean;
use super::context::Upkeep;
use super::plan::cleaning::Urgency;
use crate::shares::{self, survey, sweep};
use crate::store::buffer::flush;
use crate::store::commit::retention;
use crate::store::error::Error;
use crate::store::log::Log;
use crate::store::space::measure;
use crate::store::writer::session::Retry;

/// What a change is taken to cost beside its data.
const RECORD_ALLOWANCE: u64 = 256;
/// Records may gather up to a quarter of an object, or this much, before a commit must take them.
const LEAST_JOURNAL_LIMIT: u64 = 64 << 10;

/// What a change needs. Deleting may use the reserve of a full volume.
#[derive(Clone, Copy, Debug)]
pub enum Need {
    Grow(u64),
    Shrink,
}

/// What stands between a change and its edit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Obstacle {
    NotWritable,
    OldCapacity,
    NoSpace,
    DataFull,
    JournalFull,
}

pub fn obstacle(log: &Log, need: Need) -> Option<Obstacle> {
    let state = log.lock();
    let object_bytes = state.budget.object_bytes();
    if state.check_writable().is_err() {
        return Some(Obstacle::NotWritable);
    }
    if let Need::Grow(bytes) = need {
        if state.budget.is_old(log.now()) {
            return Some(Obstacle::OldCapacity);
        }
        let wanted = state.dirty_bytes().saturating_add(bytes).saturating_add(RECORD_ALLOWANCE);
        if wanted > state.budget.available() {
            return Some(Obstacle::NoSpace);
        }
        let memory = (log.options().memory / 16 * 3).min(4 * object_bytes);
        if bytes > 0 && state.buffer.sealed_memory() + object_bytes > memory {
            return Some(Obstacle::DataFull);
        }
    }
    let journal_limit = (object_bytes / 4).max(LEAST_JOURNAL_LIMIT);
    (state.changes.upper_bytes() > journal_limit).then_some(Obstacle::JournalFull)
}

pub fn make_way(upkeep: &Upkeep, need: Need) -> Result<(), Error> {
    let log = upkeep.log();
    while let Some(obstacle) = obstacle(log, need) {
        match obstacle {
            Obstacle::NotWritable => upkeep.writer().regain_quorum(Retry::Due)?,
            Obstacle::OldCapacity => measure::free_space(log),
            Obstacle::NoSpace => reclaim(upkeep, need)?,
            Obstacle::DataFull => flush::store_or_wait(log, log.lock(), u64::MAX, None)?,
            Obstacle::JournalFull => upkeep.writer().sync()?,
        }
    }
    Ok(())
}

/// Wins space back until the change fits, and fails if there is no more to win.
fn reclaim(upkeep: &Upkeep, need: Need) -> Result<(), Error> {
    let writer = upkeep.writer();
    let log = upkeep.log();
    let fits = || obstacle(log, need) != Some(Obstacle::NoSpace);
    measure::free_space(log);
    // Another thread may just have freed something, so one round in vain proves nothing.
    let mut rounds_in_vain = 0;
    while !fits() && rounds_in_vain < 2 && !log.cluster().is_on_hold() {
        writer.sync()?;
        writer.reconnect(Retry::Due);
        survey::down_to(log.cluster(), 0);
        writer.sweep_if_due();
        sweep::delete_dropped(log.cluster());
        measure::free_space(log);
        let mut lock = upkeep.lock();
        let has_freed = fits()
            || clean::next_batch(&mut lock, Urgency::Pressed)?
            || sweep::has_dropped(log.cluster())
            || retention::give_up(log);
        rounds_in_vain = if has_freed { 0 } else { rounds_in_vain + 1 };
    }
    if fits() { Ok(()) } else { Err(shares::Error::NoSpace.into()) }
}
