//! A plain model of the filesystem, and the means to hold the real one against it.
//!
//! A `Generator` draws an `Operation` that suits the `Model`. `Model::apply` and `Driver::apply`
//! must give the same `Answer`, and `Model::listing` must equal `observe`. A model is cheap to
//! clone, so a test of crashes can keep one for each state that recovery may return to.

mod diff;
mod driver;
mod generator;
mod operation;
mod shrink;
mod sparse;
mod state;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use crate::fs::{FileKind, Time};

pub use driver::{Driver, observe};
pub use generator::Generator;
pub use operation::{Answer, Operation, Path, Target};
pub use shrink::shrink;
pub use state::Model;

/// Everything that can be reached from the root and from `.snapshots`, by path.
pub type Listing = BTreeMap<Path, Observed>;

/// All that is compared of one file. Of its times that is the one that only its user sets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Observed {
    pub kind: FileKind,
    pub permissions: u16,
    pub owner: (u32, u32),
    pub links: u32,
    /// `None` while it is still the time of creation.
    pub accessed: Option<Time>,
    /// The first, in sorted order, of the file's names.
    pub first_name: Path,
    /// Of a regular file or a symbolic link.
    pub size: u64,
    /// Each run of data between holes, with its offset. A link's target is one run.
    pub data: Vec<(u64, Vec<u8>)>,
    pub xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
}

/// Says where two listings first differ, without their data.
pub fn compare(expected: &Listing, found: &Listing) -> Result<(), String> {
    let differs = |path: &&Path| expected.get(*path) != found.get(*path);
    let Some(path) = expected.keys().chain(found.keys()).find(differs) else { return Ok(()) };
    let describe = |listing: &Listing| {
        listing.get(path).map(|file| {
            let runs: Vec<_> = file.data.iter().map(|(at, bytes)| (*at, bytes.len())).collect();
            (Observed { data: Vec::new(), ..file.clone() }, runs)
        })
    };
    let expected = describe(expected);
    let found = describe(found);
    if expected == found {
        return Err(format!("{path}: wrong bytes"));
    }
    Err(format!("{path}: expected {expected:?}, found {found:?}"))
}
