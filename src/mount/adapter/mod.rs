//! Translates FUSE requests. INTERFACE ONLY: the bodies are being written.
#![allow(unused_variables)]
use crate::fs::Filesystem;
use std::{path::Path, sync::Arc};

/// The kernel needs no notice of snapshots that come and go: it never caches their names.
/// Dropping the adapter waits for its pending requests. It does not close the filesystem.
pub struct Adapter;
impl Adapter {
    pub fn new(filesystem: Arc<Filesystem>) -> Self { todo!() }
    /// Adds what the adapter relies on: its number of threads, and `default_permissions`.
    pub fn configure(config: &mut fuser::Config) { todo!() }
    /// Widens the kernel's read-ahead for a new mount, where we may. Sends no request to the mount.
    pub fn tune(mountpoint: &Path) { todo!() }
}
impl fuser::Filesystem for Adapter {}
