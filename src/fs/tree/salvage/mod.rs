//! Rebuilding the tree from records of which some are lost.
//!
//! - `replay` applies what is left, and notes what the gaps may have held.
//! - `rows` finds the rows in a part of a checkpoint's record.
//! - `mend` makes one view a whole tree again, and judges each file in it.
//!
//! A file that `Losses::harm` does not name has exactly the content that was last stored.

mod losses;
mod mend;
mod replay;
mod rows;
#[cfg(test)]
mod tests;

pub use losses::{Harm, Losses};
pub use replay::{Gaps, Rebuilder};
