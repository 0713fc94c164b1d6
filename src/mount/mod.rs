//! A volume in a running process: the FUSE adapter, the daemon and the control channel.

pub mod adapter;
pub mod control;
pub mod daemon;
mod error;
mod handler;
pub mod kernel;
pub mod logging;
pub mod options;
pub mod paths;
pub mod point;
pub mod process;
mod service;
pub mod table;
mod volume;

pub use error::{Context, Error, ErrorKind, Result};
pub use volume::{OpenVolume, Opening, Sharing};
