//! What a status and a code mean, in words and as JSON, and what to do next.

pub mod advice;
pub mod guarantees;
pub mod json;
pub mod space;
pub mod status;
pub mod warnings;

pub use advice::{Naming, explain_stray, next_step, node_name, state_name, summary};
pub use guarantees::design_of;
pub use status::StatusReport;
