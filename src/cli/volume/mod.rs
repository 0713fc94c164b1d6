//! Finding and opening a volume, and the steps that several commands take on it.

pub mod lock;
pub mod migration;
pub mod names;
pub mod nodes;
pub mod open;
pub mod rebuild;
pub mod target;
pub mod verdict;

pub use open::{Answer, OpenMode, Volume, VolumeArgument, WritableVolume, opening};
pub use rebuild::RebuildFlags;
pub use target::{Nodes, VolumeTarget};
pub use verdict::{ReportFlags, ScrubOutcome};
