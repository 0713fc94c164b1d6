//! Why a node is out. `health.rs`, `quarantine.rs` and the surveys each find some of these, and
//! `status` passes them on as they are.

use std::{fmt, io};

use serde::{Deserialize, Serialize};

use crate::node::NodeId;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum NodeFault {
    // It is absent, and so cannot be read.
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

    // It is quarantined: it is read, but gets no shares without a person's word.
    /// It has only a header from before a refresh or reshape, or the name of a fence. Away from the
    /// node's place, a current header without a share is no better.
    WeakProof {
        in_own_place: bool,
    },
    /// This other node is or was there.
    InPlaceOf(NodeId),
    /// Another directory has been made this node since it was last written to.
    Replaced,

    // It has left the write set.
    Full,
    Failing,
    TimedOut,
    /// It holds another history, which we must not touch.
    Forked,
}

impl NodeFault {
    pub fn is_quarantine(&self) -> bool {
        matches!(self, Self::WeakProof { .. } | Self::InPlaceOf(_) | Self::Replaced)
    }

    pub fn is_absence(&self) -> bool {
        !self.is_quarantine()
            && !matches!(self, Self::Full | Self::Failing | Self::TimedOut | Self::Forked)
    }
}

impl From<&io::Error> for NodeFault {
    /// A server's refusal comes with its own words and next step.
    fn from(error: &io::Error) -> Self {
        match error.raw_os_error() {
            Some(libc::ENOENT) => Self::NotFound,
            Some(libc::EACCES | libc::EPERM) => Self::Forbidden,
            _ => Self::Unreachable(error.to_string()),
        }
    }
}

impl fmt::Display for NodeFault {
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
            Self::WeakProof { .. } | Self::InPlaceOf(_) => "it is in doubt, and is not written to",
            Self::Replaced => "it was replaced, and is only read",
            Self::Full => "it is full",
            Self::Failing => "it fails writes",
            Self::TimedOut => "it has let a write time out",
            Self::Forked => "it holds another history",
        })
    }
}
