//! The exit codes, which scripts rely on.

use super::terminal::output;
use crate::volume::{Error, ErrorKind, Health, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Done,
    Error,
    Usage,
    /// Redundancy is reduced, but all data is readable.
    Degraded,
    /// Some data cannot be read.
    Unreadable,
    /// That of the program that `hold` ran, or the highest of several.
    Passed(u8),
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
    match exit {
        Exit::Done => 0,
        Exit::Error => 1,
        Exit::Usage => 2,
        Exit::Degraded => 3,
        Exit::Unreadable => 4,
        Exit::Passed(code) => code,
    }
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
    Ok(Exit::Unreadable)
}
