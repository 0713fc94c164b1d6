//! Why a directory shows no node, or a node no directory.

use std::{fmt, io};

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Absence {
    /// The place where the node last was is not among the directories.
    NotGiven,
    NotFound,
    Forbidden,
    /// It cannot be listed, for this reason.
    Unreachable(String),
    Silent,
    NoHeader,
    BadHeader,
    /// Its header proves no node of this volume.
    Unproven,
    /// Another node is where this one last was.
    Displaced,
}

impl From<&io::Error> for Absence {
    /// A server's refusal comes with its own words and next step.
    fn from(error: &io::Error) -> Self {
        match error.raw_os_error() {
            Some(libc::ENOENT) => Self::NotFound,
            Some(libc::EACCES | libc::EPERM) => Self::Forbidden,
            _ => Self::Unreachable(error.to_string()),
        }
    }
}

impl fmt::Display for Absence {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::NotGiven => "it was not among the given directories",
            Self::NotFound => "it does not exist",
            Self::Forbidden => "this user may not read it (Permission denied)",
            Self::Unreachable(reason) => reason,
            Self::Silent => "it does not answer",
            Self::NoHeader => "it holds no node header, as when its disk is not mounted",
            Self::BadHeader => "its header is damaged",
            Self::Unproven => "its header proves no node of this volume",
            Self::Displaced => "another node is there now",
        })
    }
}
