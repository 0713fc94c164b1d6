//! What can go wrong with a code.

use super::binary::Exhausted;
use super::families::random;
use super::parameters::{Family, NODES, Parameters};
use crate::base::text;

/// Why a code could not be built, read or used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The family has no code with these parameters, or its search found none.
    #[error("no {family} code for {asked}: {}. {}", obstacle(*family, *asked), advice(nearby))]
    #[non_exhaustive]
    NoSuchCode {
        /// The family that was asked.
        family: Family,
        /// What it was asked for.
        asked: Parameters,
        /// Similar parameters for which it has a code.
        nearby: Vec<Parameters>,
    },
    /// No family has this name.
    #[error("there is no code family '{}'; choose one of {}", text::escape(.0.as_bytes()), names())]
    UnknownFamily(String),
    /// Stored bytes or given matrices do not describe a code.
    #[error("the code is not valid: {0}")]
    Malformed(&'static str),
    /// The number of blocks or shares does not fit the code.
    #[error("the code takes {expected} blocks or shares here, but got {found}")]
    #[non_exhaustive]
    WrongCount {
        /// How many the code takes.
        expected: usize,
        /// How many were given.
        found: usize,
    },
    /// The blocks or shares of one stripe differ in length.
    #[error("the blocks or shares of a stripe must all have one length; pad the short ones")]
    UnequalLengths,
    /// The code has no block or node with this number.
    #[error("there is no block or node number {0} in this code; they count from 0")]
    OutOfRange(usize),
    /// The shares that are present do not determine what was asked for.
    #[error("the shares that are present do not determine the data; supply more of them")]
    TooFewShares,
    /// The operating system gave no random bytes.
    #[error("the operating system gave no random bytes, so nothing was encoded: {0}")]
    NoRandomness(String),
    /// The matrices do not give what the code states.
    #[error("the code fails its audit: {0}")]
    AuditFailed(String),
    /// No exact answer is within reach, and none is guessed.
    #[error("the matrices fit no certificate and are too large to enumerate, so nothing is proved")]
    Undecided,
}

impl From<Exhausted> for Error {
    fn from(_: Exhausted) -> Self {
        Self::Undecided
    }
}

fn names() -> String {
    Family::ALL.iter().map(|family| family.name()).collect::<Vec<_>>().join(", ")
}

fn obstacle(family: Family, Parameters { n, secrecy, tolerate }: Parameters) -> &'static str {
    match family {
        _ if !NODES.contains(&n) => "a code has 2 to 64 nodes",
        _ if secrecy == 0 => "the secrecy must be at least 1",
        _ if secrecy.saturating_add(tolerate) >= n => {
            "secrecy and tolerance together must be less than the number of nodes"
        }
        Family::Cyclic => {
            "this family has 15 nodes (secrecy 10, tolerance 2) or 51 (secrecy 34, tolerance 14)"
        }
        Family::ReedMuller => {
            "this family has 2^m nodes, secrecy 2^v - 1 and tolerance 2^(m-v) - 1"
        }
        Family::Random if !random::is_conceivable(n, secrecy, tolerate + 1) => {
            "no binary code is that strong (--code grs is)"
        }
        Family::Random => "the search gave up (--code grs fits, and another --seed may)",
        Family::Grs | Family::GrsAnchored | Family::GrsWide => "no choice of points gave one",
    }
}

fn advice(nearby: &[Parameters]) -> String {
    let lines: String = nearby.iter().map(|parameters| format!("\n  {parameters}")).collect();
    format!("The nearest that work:{lines}")
}
