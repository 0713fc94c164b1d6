//! Attaches a volume to the kernel, drains shared mappings into it, and detaches it.

use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use fuser::Session;
use rustix::event::PollFlags;

use super::follow;
use super::helper::{Helper, HelperCall};
use crate::base::Background;
use crate::fs::Filesystem;
use crate::mount::fuse::{Adapter, Mounted};
use crate::mount::kernel_options::Allowed;
use crate::mount::options::MountOptions;
use crate::volume::{Context, MountPoint, Result, paths, poll, table};

/// A mount that this process serves.
pub struct Attachment {
    point: PathBuf,
    device: String,
    connection: OwnedFd,
    mounted: Arc<Mounted>,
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
        let mounted = Arc::new(Mounted::new(filesystem, options.kernel.allowed == Allowed::Root));
        let connect = || -> Result<_> {
            let connection = connection.ok_or("too many files are open").at("mount on", point)?;
            let session = Adapter::new(mounted.clone()).greet(&connection).at("mount on", point)?;
            Adapter::tune(point);
            let entry = table::secfs_at(point)?.ok_or("it was unmounted at once");
            let follow = || follow::start(mounted.clone());
            let follower = mounted.filesystem.follows().then(follow).transpose()?;
            Ok((entry.at("mount on", point)?, connection, session, follower))
        };
        let (entry, connection, session, _follower) = connect().inspect_err(|_| {
            if table::secfs_at(point).is_ok_and(|entry| entry.is_some()) {
                let _ = helper.call(HelperCall::Detach { lazily: true }, point);
            }
        })?;
        let table::Mount { point, device, .. } = entry;
        Ok((Self { point, device, connection, mounted, helper, _follower }, session))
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
        !poll(&self.connection, PollFlags::IN, Duration::ZERO).contains(PollFlags::ERR)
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
        self.mounted.open_files.drain();
    }

    fn roll_back(&self, snapshot: &[u8]) -> Result<()> {
        let open_paths = self.mounted.roll_back(snapshot)?;
        let points = self.reachable_at().unwrap_or_default();
        for path in open_paths {
            for point in &points {
                let _ = self.helper.call(HelperCall::Stat, &point.join(paths::from_bytes(&path)));
            }
        }
        Ok(())
    }
}
