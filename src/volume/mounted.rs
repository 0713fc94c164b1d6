//! A volume that a daemon has open, with the threads that commit and keep it up.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::control::{Host, Unmount};
use super::error::Result;
use super::handler::Handler;
use super::mount_point::MountPoint;
use super::paths::Location;
use super::retention::Retention;
use super::state::StoredState;
use super::{observer, schedule};
use crate::base::background::Background;
use crate::fs::Filesystem;
use crate::store::Status;

pub struct MountedVolume {
    filesystem: Arc<Filesystem>,
    directories: Vec<Location>,
    background: Option<Background>,
    schedule: Option<Background>,
    /// Cleared when closing begins.
    is_serving: Arc<AtomicBool>,
    lock: Host,
}

/// How closing went.
pub struct Closed {
    /// An error means that not everything was stored.
    pub outcome: Result<()>,
    pub warnings: Vec<String>,
}

impl MountedVolume {
    pub(super) fn new(filesystem: Arc<Filesystem>, directories: &[Location], lock: Host) -> Self {
        Self {
            filesystem,
            directories: directories.to_vec(),
            background: None,
            schedule: None,
            is_serving: Arc::new(AtomicBool::new(true)),
            lock,
        }
    }

    pub fn filesystem(&self) -> Arc<Filesystem> {
        self.filesystem.clone()
    }

    /// Starts the background threads, and answers commands. Requests to unmount go to `forward`.
    pub fn serve(
        &mut self,
        mount_point: Arc<dyn MountPoint>,
        forward: Box<dyn Fn(Unmount) + Send>,
    ) -> Result<()> {
        self.background = Some(self.filesystem.store().spawn_background());
        let handler = Handler::new(self.filesystem(), Some(mount_point.clone()), &self.directories);
        self.lock.serve_mounted(handler, mount_point, forward)
    }

    /// Takes and expires snapshots from now on.
    pub fn keep_snapshots(
        &mut self,
        mount_point: Arc<dyn MountPoint>,
        retention: Retention,
    ) -> Result<()> {
        self.schedule = Some(schedule::start(self.filesystem(), mount_point, retention)?);
        Ok(())
    }

    /// Calls `tell` when the state of the volume or of a node changes. Closing does not wait for it.
    pub fn observe(&self, tell: impl FnMut(Status) + Send + 'static) -> Result<Background> {
        let is_serving = self.is_serving.clone();
        observer::start(self.filesystem(), move || is_serving.load(Ordering::SeqCst), tell)
    }

    /// What the user should hear of how it was opened.
    pub fn warnings(&self) -> Vec<String> {
        self.filesystem.store().warnings()
    }

    /// The state that it was opened at.
    pub fn state(&self) -> StoredState {
        StoredState::of(&self.filesystem)
    }

    pub fn status(&self) -> Status {
        self.filesystem.store().status()
    }

    /// Whether it is read-only, and a writer elsewhere has changed the nodes since they were opened.
    pub fn is_left_behind(&self) -> bool {
        self.filesystem.store().refuse_if_left_behind().is_err()
    }

    /// Fails while `secfs hold` keeps the nodes still.
    pub fn refuse_on_hold(&self) -> Result<()> {
        Ok(self.filesystem.store().refuse_on_hold()?)
    }

    /// Stores all changes. It fails only if that may yet succeed, and not if writing has stopped
    /// for good.
    pub fn store_changes(&self) -> Result<()> {
        let store = self.filesystem.store();
        match store.sync_edits() {
            Err(cause) if !store.has_stopped() => Err(cause.into()),
            _ => Ok(()),
        }
    }

    /// What [`MountedVolume::store_changes`] has yet to store.
    pub fn unsent_bytes(&self) -> u64 {
        self.filesystem.store().unsent_bytes()
    }

    /// Ends the requests and the threads, makes the last commit, and releases the lock.
    pub fn close(self) -> Closed {
        self.is_serving.store(false, Ordering::SeqCst);
        self.lock.stop_serving();
        drop(self.schedule);
        drop(self.background);
        let outcome = self.filesystem.close().map_err(Into::into);
        drop(self.lock);
        Closed { outcome, warnings: self.filesystem.store().closing_warnings() }
    }
}
