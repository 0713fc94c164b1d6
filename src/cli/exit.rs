//! The exit codes, which scripts rely on.

use super::terminal::output;
use crate::volume::{Error, ErrorKind, Health, Result};

/// One of those named here, or that of the program that `hold` ran.
#[derive(Clone, Copy)]
pub struct Exit(pub u8);

impl Exit {
    pub const DONE: Self = Self(0);
    pub const ERROR: Self = Self(1);
    pub const USAGE: Self = Self(2);
    /// Redundancy is reduced, but all data is readable.
    pub const DEGRADED: Self = Self(3);
    /// Some data cannot be read.
    pub const UNREADABLE: Self = Self(4);
}

impl From<Health> for Exit {
    fn from(health: Health) -> Self {
        match health {
            Health::Healthy => Self::DONE,
            Health::Degraded => Self::DEGRADED,
            Health::Failed => Self::UNREADABLE,
        }
    }
}

/// Prints the error, if there is one.
pub fn code(result: Result<Exit>) -> u8 {
    let exit = result.unwrap_or_else(|error| {
        output::error(&error);
        if error.kind == ErrorKind::Usage { Exit::USAGE } else { Exit::ERROR }
    });
    exit.0
}

/// For the commands that judge a volume: one that cannot be read is a finding, with its own code.
pub fn unreadable(error: Error, json: bool) -> Result<Exit> {
    if !error.is_unreadable() {
        return Err(error);
    }
    output::error(&error);
    if json {
        output::json(&serde_json::json!({"state": "failed", "error": error.message}))?;
    }
    Ok(Exit::UNREADABLE)
}
