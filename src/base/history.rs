//! The record of what was done to a volume: scrubs, repairs, reshapes and the like.
//!
//! A daemon logs it with all else. Other commands send it to the system's log, and nothing more.

use std::fmt::Display;

pub const TARGET: &str = module_path!();

/// Like all that is logged, `event` holds no name of a file or a snapshot.
pub fn record(volume: impl Display, event: impl Display) {
    log::info!("volume {volume}: {event}");
}
