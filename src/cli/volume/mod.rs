//! Finding and opening a volume, and the steps that several commands take on it.

pub mod lock;
pub mod migration;
pub mod names;
pub mod nodes;
pub mod open;
pub mod rebuild;
pub mod target;
pub mod verdict;
