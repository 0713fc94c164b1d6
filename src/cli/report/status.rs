//! All that the formats of a status show.

use super::advice::{self, Naming, next_step};
use super::guarantees::design_of;
use crate::code::Design;
use crate::volume::{Error, ErrorKind, Result, Status};

pub struct StatusReport {
    pub status: Status,
    pub naming: Naming,
    pub code: Design,
    /// The code that a reshape or refresh is leaving.
    pub old_code: Option<Design>,
    /// Why the volume could not be opened, in which case only its headers were read.
    pub error: Option<Error>,
}

impl StatusReport {
    pub fn new(status: Status, naming: Naming, error: Option<Error>) -> Result<Self> {
        let old_code = status.migration.as_ref().map(|moving| design_of(&moving.old_code));
        let code = design_of(&status.code)?;
        Ok(Self { status, naming, code, old_code: old_code.transpose()?, error })
    }

    pub fn next_step(&self) -> Option<advice::NextStep> {
        match &self.error {
            Some(error) if error.kind == ErrorKind::Rewindable => {
                Some(advice::rewinding(&self.status))
            }
            _ => next_step(&self.status, &self.naming),
        }
    }

    pub fn upgrade(&self) -> Option<advice::NextStep> {
        advice::upgrading(&self.status, &self.naming).filter(|_| self.error.is_none())
    }

    pub fn designs(&self) -> impl Iterator<Item = &Design> {
        std::iter::once(&self.code).chain(&self.old_code)
    }

    /// Whether the secrecy of any data rests on AES.
    pub fn is_compact(&self) -> bool {
        self.designs().any(|design| design.compact)
    }

    /// Whether all data is under a passphrase.
    pub fn has_passphrase(&self) -> bool {
        self.designs().all(|design| design.passphrase)
    }

    /// The secrecy and the tolerance that hold for all data: during a reshape, the weaker of each.
    pub fn guarantees(&self) -> (usize, usize) {
        let old = self.old_code.as_ref().unwrap_or(&self.code);
        (self.code.t().min(old.t()), self.code.d().min(old.d()) - 1)
    }
}
