//! A volume in a running process: the FUSE adapter, the daemon and the control channel.

pub mod adapter;
pub mod calls;
pub mod control;
pub mod daemon;
mod error;
mod handler;
pub mod helper;
mod kernel;
mod kernel_options;
pub mod logging;
pub mod options;
mod passing;
pub mod paths;
pub mod point;
pub mod process;
mod remount;
mod service;
mod state;
pub mod table;
mod volume;

pub use error::{Context, Error, ErrorKind, Result};
pub use remount::remount;
pub use state::StoredState;
pub use volume::{OpenVolume, Opening, Sharing};
