//! How much more can be stored.

pub mod budget;
pub mod measure;
pub mod reserve;
