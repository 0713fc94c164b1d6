//! Data that is not stored yet, and storing it as objects.

pub mod dirty;
pub mod flush;
