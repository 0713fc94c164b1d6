//! A volume that a daemon has open, with the threads that commit and keep it up.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::control::Unmount;
use super::error::Result;
use super::mount_point::MountPoint;
use super::open::OpenVolume;
use super::retention::Retention;
use super::{observer, schedule};
use crate::base::Background;
use crate::store::Status;

pub struct MountedVolume {
    background: Option<Background>,
    schedule: Option<Background>,
    /// Cleared when closing begins.
    is_serving: Arc<AtomicBool>,
    /// Last, so that the threads end before the lock is released.
    pub open: OpenVolume,
}

impl MountedVolume {
    pub(super) fn new(open: OpenVolume) -> Self {
        Self { background: None, schedule: None, is_serving: Arc::new(AtomicBool::new(true)), open }
    }

    /// Starts the background threads, and answers commands. Requests to unmount go to `forward`.
    pub fn serve(
        &mut self,
        mount_point: Arc<dyn MountPoint>,
        forward: Box<dyn Fn(Unmount) + Send>,
    ) -> Result<()> {
        self.background = Some(self.open.filesystem.store().spawn_background());
        self.open.handler.mount_point.get_or_init(|| mount_point.clone());
        self.open.lock.serve_mounted(self.open.handler.clone(), mount_point, forward)
    }

    /// Takes and expires snapshots from now on.
    pub fn keep_snapshots(
        &mut self,
        mount_point: Arc<dyn MountPoint>,
        retention: Retention,
    ) -> Result<()> {
        self.schedule =
            Some(schedule::start(self.open.filesystem.clone(), mount_point, retention)?);
        Ok(())
    }

    /// Calls `tell` when the state of the volume or of a node changes. Closing does not wait for it.
    pub fn observe(&self, tell: impl FnMut(Status) + Send + 'static) -> Result<Background> {
        let is_serving = self.is_serving.clone();
        let is_serving = move || is_serving.load(Ordering::SeqCst);
        observer::start(self.open.filesystem.clone(), is_serving, tell)
    }

    pub fn status(&self) -> Status {
        self.open.filesystem.store().status()
    }

    /// Fails while `secfs hold` keeps the nodes still.
    pub fn refuse_on_hold(&self) -> Result<()> {
        Ok(self.open.filesystem.store().refuse_on_hold()?)
    }

    /// Stores all changes. It fails only if that may yet succeed, and not if writing has stopped
    /// for good.
    pub fn store_changes(&self) -> Result<()> {
        let store = self.open.filesystem.store();
        match store.sync_edits() {
            Err(cause) if !store.has_stopped() => Err(cause.into()),
            _ => Ok(()),
        }
    }

    /// What [`MountedVolume::store_changes`] has yet to store.
    pub fn unsent_bytes(&self) -> u64 {
        self.open.filesystem.store().unsent_bytes()
    }

    /// Ends the requests and the threads, makes the last commit, and releases the lock.
    /// Returns whether everything was stored, and what the user should hear in either case.
    pub fn close(self) -> (Result<()>, Vec<String>) {
        self.is_serving.store(false, Ordering::SeqCst);
        self.open.lock.stop_serving();
        drop(self.schedule);
        drop(self.background);
        let outcome = self.open.filesystem.close().map_err(Into::into);
        drop(self.open.lock);
        (outcome, self.open.filesystem.store().closing_warnings())
    }
}
