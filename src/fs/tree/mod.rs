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

pub use diff::{Difference, DifferenceTally};
pub use extents::{Extent, ReferenceChanges};
pub use fragments::{ExtentCursor, Fragments};
pub use paths::Paths;
pub use salvage::{Gaps, Harm, Losses, Rebuilder};
pub use tables::{SnapshotRow, TARGET, Tree};
