//! Which objects and layouts there are, which addresses they hold, and which of those are live.

pub mod census;
pub mod deferral;
pub mod layouts;
pub mod paths;
pub mod references;
pub mod span;
pub mod table;
pub mod waste;
