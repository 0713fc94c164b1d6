//! Putting, getting, checking and rebuilding one object.

pub mod check;
pub mod destage;
pub mod fetch;
pub mod gather;
pub mod get;
pub mod put;
pub mod rebuild;
pub mod sources;
pub mod upload;
pub mod warmth;
