//! The calls that put a mount in the tree and take it out: made directly, or through fusermount3.
//!
//! They may start a process. The daemon therefore leaves them to its helper once nodes are open.

use std::ffi::CString;
use std::fs::File;
use std::io::ErrorKind;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Command, Output, Stdio};

use rustix::io::{Errno, FdFlags};
use rustix::mount::UnmountFlags;
use rustix::process::{getgid, getuid};
use rustix::thread::CapabilitySet;

use super::kernel_options::KernelOptions;
use crate::base::{passing, text};
use crate::volume::{Context, Error, Result};

const DEVICE: &str = "/dev/fuse";
const NO_FUSERMOUNT: &str = "fusermount3 is missing. Only root can mount and unmount without it, \
    and not with auto_unmount. Install the package fuse3";

/// Fails early, before any node is touched, if this process cannot mount.
pub fn check_support() -> Result<()> {
    open_device()?;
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
    command.env("LC_ALL", "C").stdin(Stdio::null());
    command
}

fn complaint(output: &Output) -> String {
    text::escape(output.stderr.trim_ascii())
}

fn refusal(output: &Output) -> String {
    let complaint = complaint(output);
    if complaint.contains("unknown option") {
        return format!("{complaint}. Leave that out, or mount as root and without auto_unmount");
    }
    complaint
}

fn open_device() -> Result<File> {
    File::options().read(true).write(true).open(DEVICE).map_err(|error| {
        let advice = if error.kind() == ErrorKind::PermissionDenied {
            "you may not open it. Mount as root, or have root give it its usual mode, 666"
        } else {
            "it is missing or has no driver. Run `modprobe fuse`, or give this container the device"
        };
        Error::new(format!(
            "cannot use {DEVICE}: {advice}. `secfs extract` copies files out without FUSE"
        ))
    })
}

/// A new mount.
pub struct Attached {
    /// Where the kernel's requests arrive.
    pub connection: OwnedFd,
    /// With `auto_unmount`, fusermount3 clears a dead mount when this is closed.
    pub watcher: Option<UnixStream>,
}

pub fn attach(point: &Path, kernel: &KernelOptions) -> Result<Attached> {
    if !kernel.auto_unmount {
        let device = open_device()?;
        let data = format!(
            "fd={},rootmode=40000,user_id={},group_id={},{}",
            device.as_raw_fd(),
            getuid().as_raw(),
            getgid().as_raw(),
            kernel.for_the_driver()
        );
        let data = CString::new(data).at("mount on", point)?;
        match rustix::mount::mount(kernel.source(), point, "fuse.secfs", kernel.flags(), &*data) {
            Ok(()) => return Ok(Attached { connection: device.into(), watcher: None }),
            Err(Errno::PERM) => {}
            Err(error) => return Err(error).at("mount on", point),
        }
    }
    attach_with_fusermount(point, kernel)
}

fn attach_with_fusermount(point: &Path, kernel: &KernelOptions) -> Result<Attached> {
    let (ours, theirs) = UnixStream::pair().to("make a socket")?;
    rustix::io::fcntl_setfd(&theirs, FdFlags::empty()).to("pass a socket on")?;
    let mut command = fusermount();
    command.args(["-o", &kernel.for_fusermount(), "--"]).arg(point).stderr(Stdio::piped());
    command.env("_FUSE_COMMFD", theirs.as_raw_fd().to_string());
    let child = command.spawn().map_err(|_| Error::new(NO_FUSERMOUNT))?;
    drop(theirs);
    match passing::receive(&ours, &mut [0]).to("hear from fusermount3")?.1 {
        Some(connection) if kernel.auto_unmount => Ok(Attached { connection, watcher: Some(ours) }),
        received => {
            let output = child.wait_with_output().to("wait for fusermount3")?;
            let connection = received.ok_or_else(|| refusal(&output)).at("mount on", point)?;
            Ok(Attached { connection, watcher: None })
        }
    }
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
    let output = output.map_err(|_| Error::new(NO_FUSERMOUNT))?;
    match complaint(&output) {
        _ if output.status.success() => Ok(()),
        complaint if complaint.ends_with("busy") => Err(in_use()),
        complaint => Err(Error::new(complaint)),
    }
}
