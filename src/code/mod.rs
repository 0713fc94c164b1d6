//! Codes.

/// A code.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Code;
