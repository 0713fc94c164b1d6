//! A stored state of a volume, as a person needs to know it.

use std::fmt;

use crate::base::text;
use crate::fs::Filesystem;
use crate::store::StateId;

#[derive(Clone, Copy, Debug)]
pub struct StoredState {
    pub id: StateId,
    /// Those outside snapshots with data of which too few nodes have a file.
    pub unreadable_files: usize,
    /// It has no passphrase, although a node tells of one.
    pub lacks_passphrase: bool,
}

impl StoredState {
    /// The state that `filesystem` was opened at.
    pub(super) fn of(filesystem: &Filesystem) -> Self {
        let store = filesystem.store();
        let lost = store.unlisted_data();
        let unreadable_files = if lost.is_empty() { 0 } else { filesystem.count_touching(&lost) };
        Self {
            id: store.opened_at,
            unreadable_files,
            lacks_passphrase: store.lacks_passphrase_of_nodes(),
        }
    }

    pub fn date(&self) -> Option<String> {
        self.id.time.map(|seconds| text::date(i64::try_from(seconds).unwrap_or(i64::MAX)))
    }
}

impl fmt::Display for StoredState {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "state {}", self.id.serial)?;
        if let Some(date) = self.date() {
            write!(formatter, " of {date}")?;
        }
        if self.lacks_passphrase {
            write!(formatter, ", which has no passphrase")?;
        }
        match self.unreadable_files {
            0 => write!(formatter, ", with all its files"),
            1 => write!(formatter, ", in which 1 file cannot be read"),
            count => write!(formatter, ", in which {count} files cannot be read"),
        }
    }
}
