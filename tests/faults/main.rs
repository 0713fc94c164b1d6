//! Faults on real directories under real mounts, met as an administrator meets them.
//!
//! Every volume has six nodes, of which any two may be lost. Faults hit the first two, and the
//! proof of a repair is that the last two can then go.

#[path = "../common/mod.rs"]
mod common;

mod absent;
mod ailing;
mod bad_bytes;
mod beyond;
mod crash;
mod disks;
mod interrupted;
mod programs;
mod rig;
mod stale;
mod writers;
