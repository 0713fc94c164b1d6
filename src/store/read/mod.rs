//! Reading by address. A lone read fetches just its own blocks; runs of reads go chunk by chunk.
//!
//! `ahead` guesses what will be read, `queue` orders the chunks that are wanted, and `cache` keeps
//! those that have come. None of them does I/O, or knows the others' rules. `reader` joins them.

mod ahead;
mod cache;
mod queue;
pub mod reader;

pub use ahead::ReadHint;
