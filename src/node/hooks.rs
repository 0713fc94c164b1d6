//! What only tests may know of nodes: how to be one, and what lies in a journal file.

pub use super::backend::{Backend, Setup, Shortcuts};
pub use super::journal::hooks::*;
pub use super::transfer::Transfer;
