//! Where the listings that are under way end.
//!
//! Entries never move and new ones go last, so a listing that continues after a position skips and
//! repeats nothing that stayed. But it would never end for a program that adds a name for each one
//! that it reads. So it stops at the *horizon*: the directory's last position when it began.
//!
//! The listings of one directory share a horizon. That is sound, because every entry that has
//! stayed since a listing began lies within any horizon that was taken later. For the same reason a
//! horizon may be forgotten at any time, and taken again.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::types::InodeId;

/// Only listings that are left unfinished add up to this.
const MAX_HORIZONS: usize = 4096;

#[derive(Default)]
pub struct Horizons(Mutex<BTreeMap<InodeId, u64>>);

impl Horizons {
    /// The horizon of a directory, which becomes `last_position` if it has none.
    pub fn get_or_take(&self, directory: InodeId, last_position: u64) -> u64 {
        let mut horizons = self.0.lock();
        if horizons.len() == MAX_HORIZONS {
            horizons.clear();
        }
        *horizons.entry(directory).or_insert(last_position)
    }

    pub fn forget(&self, directory: InodeId) {
        self.0.lock().remove(&directory);
    }
}
