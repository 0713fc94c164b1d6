//! Translates FUSE requests into calls on the filesystem.
//!
//! We are the volume's only writer, and every change passes through the kernel, so the kernel may
//! cache names, attributes, ACLs, listings, link targets and pages for as long as it likes. Only
//! snapshots come and go behind its back; see `Mounted::lifetime`. After a rollback,
//! `Mounted::roll_back` has it forget what changed.
//!
//! The kernel checks permissions and keeps the locks. It does not get the write-back cache, with
//! which `write` would succeed whatever became of the data.

mod adapter;
mod attributes;
mod calls;
mod dispatch;
mod handlers;
mod listing;
mod mounted;
mod open_files;
mod privileges;
mod relay;
mod requests;
mod rollback;
mod schedule;
#[cfg(test)]
mod tests;
mod threads;
mod translate;
mod write;

pub use adapter::Adapter;
pub use mounted::Mounted;
