//! Keeping every file on the nodes while they are copied.
//!
//! Commits go on, as new files. Upkeep that would replace files waits, so that the nodes of a
//! volume that nobody writes to stay exactly as they are.

use crate::shares::{Hold, PATIENCE, sweep};
use crate::store::upkeep::context::Upkeep;

pub fn begin(upkeep: &Upkeep) -> Hold<'_> {
    let log = &*upkeep.writer.log;
    let _no_idle_task = upkeep.idle_task.lock();
    let _no_upkeep = upkeep.lock();
    // A volume that cannot be written is all the more worth copying.
    if let Err(error) = upkeep.writer.sync() {
        log::warn!("the nodes are held without the last changes: {error}");
    }
    let may_delete = log.lock().authority.is_writing();
    if may_delete {
        sweep::delete_dropped(&log.cluster);
    }
    let no_commit = upkeep.writer.committer.lock();
    upkeep.writer.destage(PATIENCE);
    let hold = Hold::begin(&log.cluster);
    drop(no_commit);
    hold.await_removals();
    hold
}
