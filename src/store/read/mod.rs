//! Reading by address, with a cache for what is read ahead.

pub mod cache;
pub mod reader;
mod runs;
