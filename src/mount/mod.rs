//! mount
pub mod adapter;
