//! Keeping every file on the nodes while they are copied.
//!
//! Commits go on, as new files. Upkeep that would replace files waits, so that the nodes of a
//! volume that nobody writes to stay exactly as they are.

use super::state::Mode;
use super::{Error, Store};
use crate::shares::Hold;

impl Store {
    /// Stores all changes so far. From then on no file on a node is deleted, until the hold is dropped.
    pub fn hold(&self) -> Hold<'_> {
        let _upkeep = self.upkeep.lock();
        // A volume that cannot be written is all the more worth copying.
        if let Err(error) = self.sync() {
            log::warn!("the nodes are held without the last changes: {error}");
        }
        if matches!(self.state.lock().mode, Mode::Writing(_)) {
            self.cluster.delete_dropped(true);
        }
        self.cluster.hold()
    }

    pub fn refuse_on_hold(&self) -> Result<(), Error> {
        if self.cluster.is_on_hold() { Err(Error::OnHold) } else { Ok(()) }
    }
}
