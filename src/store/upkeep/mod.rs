//! What the log does by itself.
//!
//! The `scheduler` decides when a `step` runs, and a step which task. What a task works on is
//! decided in `plan`, which does no I/O.

pub mod admit;
pub mod clean;
pub mod context;
pub mod heal;
pub mod migrate;
pub mod plan;
pub mod relocate;
pub mod scheduler;
pub mod step;
pub mod tasks;
