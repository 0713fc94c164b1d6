//! What the system tells of a directory: its mount, its kind of file system and its disks.

pub mod disks;
mod file_system;
pub mod mounts;
