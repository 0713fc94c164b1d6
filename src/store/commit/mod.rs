//! Making changes durable: the journal, the chain of commits, checkpoints and earlier states.

pub mod chain;
pub mod changes;
pub mod checkpoint;
pub mod committer;
pub mod earlier;
pub mod retention;
pub mod size;
