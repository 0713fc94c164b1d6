//! The whole state in memory: four tables and the list of snapshots. It changes only through
//! `Tree::apply`, for live operations and for replay alike, and is cloned in constant time.

mod apply;
mod diff;
mod extents;
mod fragments;
mod image;
mod paths;
mod rollback;
mod salvage;
mod tables;
#[cfg(test)]
mod tests;

pub use diff::{Difference, Tally};
pub use extents::{Extent, References};
pub use fragments::{Cursor, Fragments};
pub use paths::Paths;
pub use salvage::{Gaps, Harm, Losses, Rebuilder};
pub use tables::{Snapshot, TARGET, Tree};
