//! A volume that this process has open, under its lock.

use std::sync::Arc;

use super::control::{ControlRequest, Host, Listener, Service};
use super::error::Result;
use super::handler::Handler;
use super::state::StoredState;
use crate::fs::Filesystem;
use crate::store::Status;

pub struct OpenVolume {
    pub(super) filesystem: Arc<Filesystem>,
    pub(super) handler: Arc<Handler>,
    pub(super) lock: Host,
    pub(super) is_writable: bool,
}

impl OpenVolume {
    pub fn filesystem(&self) -> &Arc<Filesystem> {
        &self.filesystem
    }

    /// Long reads are read ahead of for as long as the result lives.
    pub fn read_ahead(&self) -> impl Drop + use<> {
        self.filesystem.store().spawn_prefetchers()
    }

    /// What the user should hear of how it was opened.
    pub fn warnings(&self) -> Vec<String> {
        self.filesystem.store().warnings.clone()
    }

    /// What opening has found, without another look at the nodes.
    pub fn known_status(&self) -> Status {
        self.filesystem.store().known_status()
    }

    /// Fails if a writer elsewhere has changed the nodes since they were opened for reading.
    pub fn refuse_if_left_behind(&self) -> Result<()> {
        Ok(self.filesystem.store().refuse_if_left_behind()?)
    }

    /// The state that it was opened at.
    pub fn state(&self) -> StoredState {
        StoredState::of(&self.filesystem)
    }

    pub fn ask(&self, request: &ControlRequest, listener: &mut dyn Listener) -> Result<()> {
        self.handler.handle(request, listener)
    }

    /// Stores what is left to store, then releases the lock. Returns what the user should hear.
    pub fn close(self) -> Result<Vec<String>> {
        self.lock.stop_serving();
        if self.is_writable {
            self.filesystem.close()?;
        }
        Ok(self.filesystem.store().closing_warnings())
    }
}
