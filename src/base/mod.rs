//! What every layer may use, and what knows of none: time, threads, text and encoding.

pub mod background;
pub mod backoff;
pub mod history;
pub mod launcher;
pub mod lock_order;
pub mod memory;
pub mod passing;
pub mod path_tree;
pub mod pool;
pub mod runtime;
pub mod sequential;
pub mod spin;
pub mod text;
pub mod threads;
pub mod wire;

pub use background::{Alarm, Background, Next};
pub use lock_order::{LockRank, Ranked, RankedGuard};
pub use runtime::{Bell, Inbox, JobQueue, Runtime};
