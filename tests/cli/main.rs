//! The commands, run as a user runs them, on real mounts.

#[path = "../common/mod.rs"]
mod common;
