//! The features of the format, which headers and commits list by name.

use std::collections::BTreeSet;

use crate::base::text;
use crate::code::Design;
use crate::shares::error::Error;

const DOUBLE_COMMITS: &str = "double-commits";
const JOURNAL_FILES: &str = "journal-files";
const SIGNED_LOCKS: &str = "signed-locks";

/// The features that a volume has turned on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features {
    /// A commit's file holds its bytes twice.
    pub double_commits: bool,
    /// A commit may be a record in a journal file.
    pub journal_files: bool,
    /// A lock may be signed.
    pub signed_locks: bool,
}

impl Features {
    /// Whether a node may keep commits elsewhere than in files of their own.
    pub fn allow_staging(self) -> bool {
        self.double_commits && self.journal_files
    }

    /// What a new volume gets, and what `secfs upgrade` turns on.
    pub const ALL: Self = Self { double_commits: true, journal_files: true, signed_locks: true };

    /// Reads names with commas between them, and refuses one that this program does not know.
    /// Those that start with `+` matter only to writers, and are passed over.
    pub fn parse(list: &[u8]) -> Result<Self, Error> {
        let mut features = Self::default();
        for name in list.split(|byte| *byte == b',') {
            match name {
                [] | [b'+', ..] => {}
                // These belong to a layout, whose design says so.
                b"compact" | b"passphrase" => {}
                _ if name == DOUBLE_COMMITS.as_bytes() => features.double_commits = true,
                _ if name == JOURNAL_FILES.as_bytes() => features.journal_files = true,
                _ if name == SIGNED_LOCKS.as_bytes() => features.signed_locks = true,
                _ => return Err(Error::UnknownFeature { name: text::escape(name) }),
            }
        }
        Ok(features)
    }

    pub fn names(self) -> Vec<String> {
        let all = [
            (self.double_commits, DOUBLE_COMMITS),
            (self.journal_files, JOURNAL_FILES),
            (self.signed_locks, SIGNED_LOCKS),
        ];
        all.into_iter().filter(|(is_on, _)| *is_on).map(|(_, name)| name.into()).collect()
    }

    /// As it is stored, by a volume with layouts of these designs.
    pub fn list<'a>(self, designs: impl IntoIterator<Item = &'a Design>) -> String {
        let needed: BTreeSet<&str> = designs.into_iter().flat_map(Design::features).collect();
        let names = needed.into_iter().map(String::from).chain(self.names());
        names.collect::<Vec<_>>().join(",")
    }
}
