//! Attaches a volume to the kernel, drains shared mappings into it, and detaches it.

use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fuser::Session;
use rustix::event::PollFlags;

use super::follow;
use super::helper::{Helper, HelperCall};
use crate::base::background::Background;
use crate::fs::Filesystem;
use crate::mount::fuse::{Adapter, OpenFiles, Rollback};
use crate::mount::options::MountOptions;
use crate::volume::{Context, MountPoint, Result, paths, poll_now, table};

/// A mount that this process serves.
pub struct Attachment {
    point: PathBuf,
    device: String,
    connection: OwnedFd,
    open_files: Arc<OpenFiles>,
    rollback: Rollback,
    helper: Helper,
    _follower: Option<Background>,
}

impl Attachment {
    /// Mounts `filesystem`. Requests wait until the session runs.
    pub fn new(
        filesystem: Arc<Filesystem>,
        point: &Path,
        options: &MountOptions,
    ) -> Result<(Self, Session<Adapter>)> {
        let helper = Helper::default();
        let mut kernel = options.kernel.clone();
        kernel.switch(if options.volume.store.read_only { "ro" } else { "rw" });
        let connection = helper.call(HelperCall::Attach(kernel), point)?;
        let adapter = Adapter::new(filesystem.clone(), options.kernel.allowed);
        let open_files = adapter.open_files();
        let rollback = adapter.rollback();
        let connect = || -> Result<_> {
            let connection = connection.ok_or("too many files are open").at("mount on", point)?;
            let session = greet(adapter, &connection).at("mount on", point)?;
            Adapter::tune(point);
            let entry = table::secfs_at(point)?.ok_or("it was unmounted at once");
            let follower = match filesystem.follows() {
                true => Some(follow::start(filesystem, open_files.clone())?),
                false => None,
            };
            Ok((entry.at("mount on", point)?, connection, session, follower))
        };
        let (entry, connection, session, _follower) = connect().inspect_err(|_| {
            if table::secfs_at(point).is_ok_and(|entry| entry.is_some()) {
                let _ = helper.call(HelperCall::Detach { lazily: true }, point);
            }
        })?;
        Ok((
            Self {
                point: entry.point,
                device: entry.device,
                connection,
                open_files,
                rollback,
                helper,
                _follower,
            },
            session,
        ))
    }

    /// Takes the volume out of the tree everywhere. Without `force`, a mount in use is an error.
    pub fn unmount(&self, force: bool) -> Result<()> {
        while let Some(point) = self.reachable_at()?.pop() {
            let done = self.helper.call(HelperCall::Detach { lazily: force }, &point).map(drop);
            if done.is_err() && self.reachable_at()?.contains(&point) {
                return done;
            }
        }
        Ok(())
    }
}

impl MountPoint for Attachment {
    fn path(&self) -> &Path {
        &self.point
    }

    fn device(&self) -> &str {
        &self.device
    }

    fn is_connected(&self) -> bool {
        !poll_now(&self.connection, PollFlags::IN).contains(PollFlags::ERR)
    }

    fn reachable_at(&self) -> Result<Vec<PathBuf>> {
        let entries = table::entries()?;
        let uppermost = |point: &Path| entries.iter().rfind(|entry| entry.point == point);
        let ours = entries.iter().filter(|entry| entry.device == self.device);
        let reachable = ours.filter(|entry| uppermost(&entry.point) == Some(entry));
        // The device number is free for others once the connection has ended.
        let connected = self.is_connected();
        Ok(reachable.filter(|_| connected).map(|entry| entry.point.clone()).collect())
    }

    fn write_back(&self) {
        self.open_files.drain();
    }

    fn roll_back(&self, snapshot: &[u8]) -> Result<()> {
        let open_paths = self.rollback.to(snapshot)?;
        let points = self.reachable_at().unwrap_or_default();
        for path in open_paths {
            for point in &points {
                let _ = self.helper.call(HelperCall::Stat, &point.join(paths::from_bytes(&path)));
            }
        }
        Ok(())
    }
}

/// Agrees with the kernel on what the connection can do.
fn greet(adapter: Adapter, connection: &OwnedFd) -> std::io::Result<Session<Adapter>> {
    let mut config = fuser::Config::default();
    config.n_threads = Some(Adapter::THREADS);
    config.acl = adapter.session_acl();
    let open_files = adapter.open_files();
    adapter.relay().connect(connection.try_clone()?);
    let session = Session::from_fd(adapter, connection.try_clone()?, config.acl, config)?;
    open_files.connect(session.notifier());
    Ok(session)
}
