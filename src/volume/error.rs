//! Why a command failed, in a form that can cross the control channel.

use std::fmt::Display;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::base::text;
use crate::fs;
use crate::store::{self, ErrorClass};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ErrorKind {
    /// The arguments make no sense, whatever the state of the volume.
    Usage,
    /// Data, or the whole volume, cannot be read from the nodes at hand.
    Unreadable,
    /// The same for the volume's newest state, but an earlier one can be.
    Rewindable,
    Interrupted,
    Other,
    /// A writer elsewhere changes the nodes.
    Busy,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub kind: ErrorKind,
    /// The cause and the next step, with names already escaped.
    pub message: String,
}

impl Error {
    pub fn new(message: impl Display) -> Self {
        Self { kind: ErrorKind::Other, message: message.to_string() }
    }

    pub fn usage(message: impl Display) -> Self {
        Self { kind: ErrorKind::Usage, message: message.to_string() }
    }

    pub fn is_unreadable(&self) -> bool {
        matches!(self.kind, ErrorKind::Unreadable | ErrorKind::Rewindable)
    }

    pub fn interrupted() -> Self {
        Self::interrupted_with("Nothing is lost: run the command again to finish")
    }

    /// `done` says what the command had done by then.
    pub fn interrupted_with(done: impl Display) -> Self {
        Self { kind: ErrorKind::Interrupted, message: format!("interrupted. {done}") }
    }
}

impl From<store::Error> for Error {
    fn from(error: store::Error) -> Self {
        let kind = match error {
            store::Error::Interrupted => return Self::interrupted(),
            store::Error::WriterAtWork => ErrorKind::Busy,
            _ if error.class() == ErrorClass::Unreadable => ErrorKind::Unreadable,
            _ => ErrorKind::Other,
        };
        Self { kind, message: error.to_string() }
    }
}

impl From<fs::Error> for Error {
    fn from(error: fs::Error) -> Self {
        match error {
            fs::Error::Store(error) => error.into(),
            _ => Self::new(error),
        }
    }
}

/// Says what was being done when a system call failed.
pub trait Context<T> {
    fn to(self, action: &str) -> Result<T>;
    fn at(self, action: &str, path: &Path) -> Result<T>;
}

impl<T, E: Display> Context<T> for Result<T, E> {
    fn to(self, action: &str) -> Result<T> {
        self.map_err(|cause| Error::new(format!("cannot {action}: {cause}")))
    }

    fn at(self, action: &str, path: &Path) -> Result<T> {
        self.map_err(|cause| Error::new(format!("cannot {action} {}: {cause}", text::path(path))))
    }
}
