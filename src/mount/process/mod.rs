//! The processes of a mount: the daemon, and the helper that mounts and unmounts for it.

mod attachment;
pub mod daemon;
mod follow;
pub mod fork;
pub mod helper;
pub mod logging;
