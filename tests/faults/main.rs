//! Faults on real directories under real mounts, met as an administrator meets them.
//!
//! A volume has six nodes or three, of which a third may be lost. Faults hit the first ones, and
//! the proof of a repair is that the last ones can then go.

#[path = "../common/mod.rs"]
mod common;

mod absent;
mod ailing;
mod bad_bytes;
mod beyond;
mod crash;
mod disks;
mod folders;
mod full;
mod full_at_random;
mod hold;
mod interrupted;
mod journal;
mod metadata;
mod piles;
mod places;
mod programs;
mod replacing;
mod rewind;
mod rig;
mod slow;
mod stale;
mod writers;
