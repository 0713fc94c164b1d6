//! One backing directory: the few operations that it must support, and the workers that run them.
//!
//! Any operation on a directory may hang for ever. So callers never make one themselves: they hand
//! a job to the [`Node`] and wait on an [`Inbox`] for as long as they see fit.

mod backend;
mod directory;
mod open_files;
mod runtime;
mod threads;
mod worker;

pub use backend::{Backend, Capacity, Entry, NewFile, Site};
pub use runtime::{Bell, Inbox, Job, Lane, Runtime};
pub use threads::Threads;
pub use worker::{Node, Work, is_full};
