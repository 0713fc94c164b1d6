//! The order of the tasks of upkeep: each step does the most urgent one that has work.

use super::context::{Role, UpkeepLock};
use super::heal::{self, Scope};
use super::plan::cleaning::Urgency;
use super::{admit, clean, migrate};
use crate::shares::{PATIENCE, survey, sweep};
use crate::store::commit::retention;
use crate::store::error::{Error, ErrorClass};
use crate::store::log::Log;
use crate::store::reconnect::{Retry, is_short_of_nodes};

/// Says whether there was any work. The volume `is_idle` if it has had no edit for a while.
pub fn run(log: &Log, role: &Role, is_idle: bool) -> Result<bool, Error> {
    role.reconnect(log, Retry::Due);
    let is_listing = survey::list_more(&log.cluster);
    retention::find_earlier_states(log);
    let Role::Writer(upkeep) = role else { return Ok(is_listing) };
    let writer = &upkeep.writer;
    let state = log.lock();
    if !state.authority.is_writing() {
        return Ok(is_listing);
    }
    let is_writable = state.check_writable().is_ok();
    let has_failed_commit = state.changes.has_failed;
    drop(state);
    sweep::begin_deleting_dropped(&log.cluster);
    if !is_writable {
        return Ok(is_listing);
    }
    if has_failed_commit {
        writer.committer.lock().commit()?;
    }
    if is_listing {
        return Ok(true);
    }
    writer.sweep_if_due();
    if replace_objects(&mut upkeep.lock(), is_idle)? {
        return Ok(true);
    }
    // Data that is written anew dies where it was, which may spare the cleaner a move.
    if is_idle && !is_short_of_nodes(log) && may_add_garbage(log) && upkeep.run_idle_task()? {
        return Ok(true);
    }
    if clean(&mut upkeep.lock(), is_idle)? {
        return Ok(true);
    }
    if is_idle {
        writer.destage(PATIENCE);
    }
    Ok(false)
}

/// An idle task must not run so far ahead of the cleaner that the nodes hold the data twice.
fn may_add_garbage(log: &Log) -> bool {
    let state = log.lock();
    state.index.waste().dead_from(0) <= state.index.live() / 4 + state.budget.object_bytes()
}

/// The urgent tasks that write objects in the place of others.
fn replace_objects(lock: &mut UpkeepLock<'_>, is_idle: bool) -> Result<bool, Error> {
    let log = lock.log();
    let is_on_hold = log.cluster.is_on_hold();
    let state = log.lock();
    let is_due =
        state.metadata.is_checkpoint_due(state.budget.object_bytes(), is_idle && !is_on_hold);
    // During a hold the old one stays beside it.
    let may_take = !is_on_hold || state.budget.available() > 2 * state.load().image;
    let is_under_minimum = state.budget.free().working < state.reserve().minimum();
    drop(state);
    if is_due && may_take && lock.has_room_for_checkpoint() {
        lock.write_checkpoint()?;
        return Ok(true);
    }
    if is_on_hold {
        return Ok(false);
    }
    heal::count_late_uploads(log);
    if heal::next_batch(lock, Scope::Everything)? {
        return Ok(true);
    }
    lock.writer().release_anchors()?;
    let is_full = log.lock().budget.is_full();
    if is_full && retention::give_up(log) {
        return Ok(true);
    }
    // The commits of upkeep and of mounts take room too, and nobody admits those.
    if is_under_minimum && admit::checkpoint_if_it_pays(lock)? {
        return Ok(true);
    }
    match migrate::step(lock) {
        // Damaged files or a lack of room hold a reshape up until files are deleted, but nothing else.
        Err(error) if matches!(error.class(), ErrorClass::Unreadable | ErrorClass::NoSpace) => {
            Ok(false)
        }
        outcome => outcome,
    }
}

fn clean(lock: &mut UpkeepLock<'_>, is_idle: bool) -> Result<bool, Error> {
    if lock.log().cluster.is_on_hold() {
        return Ok(false);
    }
    let has_cleaned = clean::next_batch(lock, if is_idle { Urgency::Idle } else { Urgency::Busy })?;
    if has_cleaned {
        lock.writer().sync()?;
    }
    Ok(has_cleaned)
}
