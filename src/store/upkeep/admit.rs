//! Making a change wait, or fail, when the log has no room for it. The waiting thread does the work
//! that makes room. `space/reserve.rs` says how much a change must leave.

use super::clean;
use super::context::{Upkeep, UpkeepLock};
use super::plan::cleaning::Urgency;
use crate::shares::{self, Kind, sweep};
use crate::store::buffer::flush;
use crate::store::commit::retention;
use crate::store::error::{Error, ErrorClass};
use crate::store::log::Log;
use crate::store::reconnect::Retry;
use crate::store::space::measure;
use crate::store::space::reserve::Need;

/// Records may gather up to a quarter of an object, or this much, before a commit must take them.
const LEAST_JOURNAL_LIMIT: u64 = 64 << 10;

/// What stands between any change and its edit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Obstacle {
    NotWritable,
    OldCapacity,
    DataFull,
    JournalFull,
}

/// For a change that appends so many bytes.
pub fn obstacle(log: &Log, data_bytes: u64) -> Option<Obstacle> {
    let state = log.lock();
    let object_bytes = state.budget.object_bytes();
    if state.check_writable().is_err() {
        return Some(Obstacle::NotWritable);
    }
    if state.budget.is_old(log.now()) {
        return Some(Obstacle::OldCapacity);
    }
    let memory = (log.options.memory / 16 * 3).min(4 * object_bytes);
    if data_bytes > 0 && state.buffer.sealed_memory() + object_bytes > memory {
        return Some(Obstacle::DataFull);
    }
    let journal_limit = (object_bytes / 4).max(LEAST_JOURNAL_LIMIT);
    (state.changes.upper_bytes() > journal_limit).then_some(Obstacle::JournalFull)
}

pub fn make_way(upkeep: &Upkeep, data_bytes: u64) -> Result<(), Error> {
    let log = &*upkeep.writer.log;
    while let Some(obstacle) = obstacle(log, data_bytes) {
        match obstacle {
            Obstacle::NotWritable => upkeep.writer.regain_quorum(Retry::Due)?,
            Obstacle::OldCapacity => measure::free_space(log),
            Obstacle::DataFull => flush::store_or_wait(log, log.lock(), u64::MAX, None)?,
            Obstacle::JournalFull => upkeep.writer.sync()?,
        }
    }
    Ok(())
}

/// Wins space back until the change fits, and fails if there is no more to win. During a hold
/// there is none, and waiting for its end could be waiting for the caller.
pub fn make_room(upkeep: &Upkeep, need: Need) -> Result<(), Error> {
    let log = &*upkeep.writer.log;
    let fits = || log.lock().has_room_for(need);
    measure::free_space(log);
    // Another thread may just have freed something, so one round in vain proves nothing.
    let mut rounds_in_vain = 0;
    while !fits() && rounds_in_vain < 2 && !log.cluster.is_on_hold() {
        let has_freed = match win_back(upkeep, fits) {
            Err(error) if error.class() == ErrorClass::NoSpace => false,
            outcome => outcome?,
        };
        rounds_in_vain = if has_freed { 0 } else { rounds_in_vain + 1 };
    }
    let mut state = log.lock();
    let least_deletion = Need { records: 256, removes: Some(0), ..Need::default() };
    if rounds_in_vain == 2 && !state.has_room_for(least_deletion) {
        state.budget.is_exhausted = true;
    }
    if state.has_room_for(need) { Ok(()) } else { Err(shares::Error::NoSpace.into()) }
}

/// Deletes what is dead. If that is not enough, it takes the cheapest step that frees more, and
/// says whether there was one.
fn win_back(upkeep: &Upkeep, fits: impl Fn() -> bool) -> Result<bool, Error> {
    let writer = &upkeep.writer;
    let log = &*upkeep.writer.log;
    writer.reconnect(Retry::Due);
    let mut lock = upkeep.lock();
    writer.sync()?;
    if !writer.delete_all_garbage() {
        return Ok(false);
    }
    Ok(fits()
        || checkpoint_if_it_pays(&mut lock)?
        || clean::next_batch(&mut lock, Urgency::Pressed)?
        || sweep::has_dropped(&log.cluster)
        || retention::give_up(log))
}

/// Says whether it wrote one.
pub fn checkpoint_if_it_pays(lock: &mut UpkeepLock<'_>) -> Result<bool, Error> {
    let features = lock.log().cluster.features();
    let state = lock.log().lock();
    let stored = |kind| {
        let objects = state.index.chain().filter(|entry| entry.id().kind == kind);
        objects.map(|entry| entry.object.form(features).total_bytes()).sum()
    };
    let reserve = state.reserve();
    let pays = reserve.allows_checkpoint(state.budget.free())
        && reserve.checkpoint_pays(stored(Kind::Checkpoint), stored(Kind::Commit));
    drop(state);
    if pays {
        lock.write_checkpoint()?;
    }
    Ok(pays)
}
