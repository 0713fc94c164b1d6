//! What only tests may do with a log.

mod control;
pub mod forge;
