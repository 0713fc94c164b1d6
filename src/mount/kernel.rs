//! Attaches a volume to the kernel, drains the kernel's cache into it, and detaches it.
//!
//! The daemon does not sync or unmount its own mount. If it were killed meanwhile, that thread
//! would wait for ever for an answer from the others. A short-lived child makes those calls.

use std::fs::File;
use std::io::ErrorKind;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;

use fuser::{MountOption, Session};
use rustix::event::PollFlags;
use rustix::io::Errno;
use rustix::mount::UnmountFlags;
use rustix::thread::CapabilitySet;

use super::adapter::{Adapter, Writers};
use super::control::poll_now;
use super::error::{Context, Error, Result};
use super::options::Options;
use super::table;
use crate::fs::Filesystem;
use crate::text;

const DEVICE: &str = "/dev/fuse";
const NO_FUSERMOUNT: &str = "fusermount3 is missing, and only root can mount and unmount without \
    it. Install the package fuse3";

/// What the daemon has a child do, as the hidden command `secfs mount-call`.
#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Call {
    Sync,
    Unmount,
    Detach,
}

impl Call {
    pub fn make(self, point: &Path) -> Result<()> {
        match self {
            Self::Sync => File::open(point)
                .and_then(|root| Ok(rustix::fs::syncfs(root)?))
                .at("write back the files in", point),
            Self::Unmount => detach(point, false),
            Self::Detach => detach(point, true),
        }
    }

    fn make_in_child(self, point: &Path) -> Result<()> {
        let name = clap::ValueEnum::to_possible_value(&self).unwrap_or_default();
        let mut child = Command::new("/proc/self/exe");
        // Its own process group keeps a second Ctrl-C from it.
        child.arg0("secfs").args(["mount-call", name.get_name()]).arg(point).process_group(0);
        outcome(child.stdin(Stdio::null()).output().to("start a process")?)
    }
}

fn outcome(output: std::process::Output) -> Result<()> {
    if output.status.success() {
        return Ok(());
    }
    let message = String::from_utf8_lossy(&output.stderr);
    Err(Error::new(message.trim().trim_start_matches("error: ")))
}

/// Fails early, before any node is touched, if this process cannot mount.
pub fn check_support() -> Result<()> {
    check_device()?;
    let may_mount = rustix::thread::capabilities(None)
        .is_ok_and(|sets| sets.effective.contains(CapabilitySet::SYS_ADMIN));
    if !may_mount {
        fusermount().arg("-V").output().map_err(|_| Error::new(NO_FUSERMOUNT))?;
    }
    Ok(())
}

/// mount(8) and systemd may give us no PATH, in which case the usual directories are searched.
fn fusermount() -> Command {
    let mut command = Command::new("fusermount3");
    command.env("LC_ALL", "C");
    command
}

fn check_device() -> Result<()> {
    let advice = match File::options().read(true).write(true).open(DEVICE) {
        Ok(_) => return Ok(()),
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            "you may not open it. Mount as root, or have root give it its usual mode, 666"
        }
        Err(_) => {
            "it is missing or has no driver. Run `modprobe fuse`, or give this container the device"
        }
    };
    Err(Error::new(format!(
        "cannot use {DEVICE}: {advice}. `secfs extract` copies files out without FUSE"
    )))
}

/// Unmounts `point`. With `lazily` it leaves the tree even while files in it are in use.
pub fn detach(point: &Path, lazily: bool) -> Result<()> {
    let flags = if lazily { UnmountFlags::DETACH } else { UnmountFlags::empty() };
    let in_use = || {
        Error::new(format!(
            "{} is in use. Close what is open there (`fuser -vm` shows it), or add --force",
            text::path(point)
        ))
    };
    match rustix::mount::unmount(point, flags | UnmountFlags::NOFOLLOW) {
        Err(Errno::PERM) => {}
        Err(Errno::BUSY) => return Err(in_use()),
        other => return other.at("unmount", point),
    }
    let flags = if lazily { "-uz" } else { "-u" };
    let output = fusermount().args([flags, "--"]).arg(point).output();
    outcome(output.map_err(|_| Error::new(NO_FUSERMOUNT))?)
        .map_err(|error| if error.message.ends_with("busy") { in_use() } else { error })
}

/// A mount that this process serves.
pub struct Attachment {
    pub point: PathBuf,
    /// As in the table of mounts.
    pub device: String,
    connection: OwnedFd,
    writers: Arc<Writers>,
}

impl Attachment {
    /// Mounts `filesystem`. Requests wait until the session runs, and dropping it unmounts.
    pub fn new(
        filesystem: Arc<Filesystem>,
        point: &Path,
        options: &Options,
    ) -> Result<(Self, Session<Adapter>)> {
        let mut config = fuser::Config::default();
        config.acl = options.access;
        config.mount_options.clone_from(&options.kernel);
        // As root, fuser would not pass `MountOption::Subtype` on to the kernel.
        config.mount_options.push(MountOption::CUSTOM("subtype=secfs".into()));
        config.mount_options.extend(options.source.clone().map(MountOption::FSName));
        config.mount_options.extend(options.store.read_only.then_some(MountOption::RO));
        Adapter::configure(&mut config);

        let adapter = Adapter::new(filesystem);
        let (writers, relay) = (adapter.writers(), adapter.relay());
        let session = Session::new(adapter, point, &config)
            .map_err(|cause| text::escape(cause.to_string().trim().as_bytes()))
            .at("mount on", point)?;
        writers.connect(session.notifier());
        Adapter::tune(point);
        let device = || session.as_fd().try_clone_to_owned().to("copy a descriptor");
        relay.connect(device()?);
        let connection = device()?;
        let entry = table::secfs_at(point)?.ok_or("it was unmounted at once").at("mount", point)?;
        Ok((Self { point: entry.point, device: entry.device, connection, writers }, session))
    }

    /// False from the moment that the last unmount has returned.
    pub fn is_connected(&self) -> bool {
        !poll_now(&self.connection, PollFlags::IN).contains(PollFlags::ERR)
    }

    /// Where the volume can be reached now. It may have been moved, bound elsewhere or covered.
    pub fn points(&self) -> Result<Vec<PathBuf>> {
        let entries = table::entries()?;
        let uppermost = |point: &Path| entries.iter().rfind(|entry| entry.point == point);
        let ours = entries.iter().filter(|entry| entry.device == self.device);
        let reachable = ours.filter(|entry| uppermost(&entry.point) == Some(entry));
        // The device number is free for others once the connection has ended.
        let connected = self.is_connected();
        Ok(reachable.filter(|_| connected).map(|entry| entry.point.clone()).collect())
    }

    /// Returns when the filesystem has received all that was written before the call.
    pub fn write_back(&self) -> Result<()> {
        let synced = self.points()?.first().map(|point| Call::Sync.make_in_child(point));
        self.writers.drain();
        synced.unwrap_or(Ok(()))
    }

    /// Takes the volume out of the tree everywhere. Without `force`, a mount in use is an error.
    pub fn unmount(&self, force: bool) -> Result<()> {
        while let Some(point) = self.points()?.pop() {
            let done = if force { Call::Detach } else { Call::Unmount }.make_in_child(&point);
            if done.is_err() && self.points()?.contains(&point) {
                return done;
            }
        }
        Ok(())
    }
}
