//! What a status and a code mean, in words and as JSON, and what to do next.

pub mod advice;
pub mod guarantees;
pub mod json;
pub mod space;
pub mod status;
pub mod warnings;
