//! The exit codes, which scripts rely on.

use super::output;
use crate::mount::{Error, ErrorKind, Result};
use crate::store::Health;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Done = 0,
    Error = 1,
    Usage = 2,
    /// Redundancy is reduced, but all data is readable.
    Degraded = 3,
    /// Some data cannot be read.
    Unreadable = 4,
}

impl From<Health> for Exit {
    fn from(health: Health) -> Self {
        match health {
            Health::Healthy => Self::Done,
            Health::Degraded => Self::Degraded,
            Health::Failed => Self::Unreadable,
        }
    }
}

/// Prints the error, if there is one.
pub fn code(result: Result<Exit>) -> u8 {
    let exit = result.unwrap_or_else(|error| {
        output::error(&error);
        if error.kind == ErrorKind::Usage { Exit::Usage } else { Exit::Error }
    });
    exit as u8
}

/// For the commands that judge a volume: one that cannot be read is a finding, with its own code.
pub fn unreadable(error: Error, json: bool) -> Result<Exit> {
    if error.kind != ErrorKind::Unreadable {
        return Err(error);
    }
    output::error(&error);
    if json {
        output::json(&serde_json::json!({"state": "failed", "error": error.message}))?;
    }
    Ok(Exit::Unreadable)
}
