//! A volume in the kernel's tree of mounts.
//!
//! - `fuse` turns the kernel's requests into calls on the filesystem.
//! - `process` is the daemon, its helper and its log.

mod fuse;
mod kernel_options;
mod options;
pub mod point;
pub mod process;
mod remount;
pub mod syscalls;

pub use options::MountOptions;
pub use remount::remount;
