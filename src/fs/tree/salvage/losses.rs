//! What lost metadata means for a tree and its files.

use std::collections::HashMap;

use crate::fs::types::{InodeId, Time};

/// What lost metadata means for one file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Harm {
    /// Nothing of its content can be found.
    Lost,
    /// Some of its content cannot be found. It is also in `lost+found`, as `WithZeros`.
    PartlyLost,
    /// It reads as zeros where its content cannot be found.
    WithZeros,
    /// Its inode is lost, and one was made up from its other rows.
    WithoutInode,
    /// A directory that has fewer entries than its inode counts.
    LacksNames,
    /// Lost records of the journal may have changed it.
    MaybeOlder,
}

/// What is lost of a mended tree.
#[derive(Debug)]
pub struct Losses {
    pub checkpoint_bytes: u64,
    pub journal_bytes: u64,
    /// The time of the last change before the first gap in the journal, if that affects this tree.
    pub changes_lost_after: Option<Time>,
    /// Any file may lack extended attributes or ACLs.
    pub may_lack_xattrs: bool,
    /// The directory in the root that holds files without a name, and its own name.
    pub lost_and_found: Option<(InodeId, String)>,
    pub(super) harms: HashMap<InodeId, Harm>,
}

impl Losses {
    /// The harm to `file`, as `directory` holds it.
    pub fn harm(&self, directory: InodeId, file: InodeId) -> Option<Harm> {
        let is_found = self.lost_and_found.as_ref().is_some_and(|(id, _)| *id == directory);
        match self.harms.get(&file) {
            Some(Harm::PartlyLost) if is_found => Some(Harm::WithZeros),
            harm => harm.copied(),
        }
    }

    /// The name that `file` has if it is in `lost+found`.
    pub fn found_name(file: InodeId) -> String {
        format!("inode-{}", file.0)
    }
}
