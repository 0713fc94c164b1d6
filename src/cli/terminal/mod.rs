//! Printing, and asking the user.

pub mod confirm;
pub mod output;
pub mod page;
pub mod progress;
pub mod typing;

pub use output::count;
pub use page::Tone;
pub use progress::{Bar, ProgressMeter};
