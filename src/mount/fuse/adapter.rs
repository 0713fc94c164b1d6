//! The adapter's state, and what it agrees with the kernel.

use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::{Arc, Once};

use fuser::{InitFlags, KernelConfig, Session, SessionACL};
use rustix::fs::{AtFlags, CWD, StatxFlags};

use super::calls::Calls;
use super::dispatch::Dispatcher;
use super::mounted::Mounted;
use super::relay::SESSION_THREADS;

/// How many read-ahead and write-back requests may be under way. It bounds what the pools hold.
const BACKGROUND_REQUESTS: u16 = 32;
const READ_AHEAD_KIB: u32 = 4096;

/// Without these the mount would be wrong, not only slow. Linux has had them since 4.9.
const REQUIRED: InitFlags = InitFlags::FUSE_POSIX_ACL
    .union(InitFlags::FUSE_DONT_MASK)
    .union(InitFlags::FUSE_EXPORT_SUPPORT);
/// `FUSE_ASYNC_DIO` is left out. With it, the kernel can keep pages that were read during a direct
/// write, and a program in a direct read cannot be killed.
const WANTED: InitFlags = InitFlags::FUSE_DO_READDIRPLUS
    .union(InitFlags::FUSE_PARALLEL_DIROPS)
    .union(InitFlags::FUSE_CACHE_SYMLINKS)
    .union(InitFlags::FUSE_NO_OPENDIR_SUPPORT)
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2);

/// Dropping the adapter waits for its pending requests. It does not close the filesystem.
pub struct Adapter {
    pub(super) dispatcher: Dispatcher,
    pub(super) calls: Calls,
    /// The kernel can do without `opendir`, and so can we.
    pub(super) skips_opendir: bool,
    /// The daemon's id.
    pub(super) process: u32,
    pub(super) own_request_logged: Once,
}

impl Adapter {
    pub fn new(mounted: Arc<Mounted>) -> Self {
        Self {
            dispatcher: Dispatcher::new(mounted),
            calls: Calls::default(),
            skips_opendir: false,
            process: std::process::id(),
            own_request_logged: Once::new(),
        }
    }

    /// Agrees with the kernel on what the connection can do. Requests wait until the session runs.
    pub fn greet(self, connection: &OwnedFd) -> io::Result<Session<Self>> {
        let mounted = Arc::clone(&self.dispatcher.mounted);
        let mut config = fuser::Config::default();
        config.n_threads = Some(SESSION_THREADS);
        // The kernel alone guards a private mount, since fuser would also refuse what the kernel
        // asks on its own behalf.
        config.acl = if mounted.screens_users { SessionACL::RootAndOwner } else { SessionACL::All };
        self.dispatcher.relay.connect(connection.try_clone()?);
        let session = Session::from_fd(self, connection.try_clone()?, config.acl, config)?;
        mounted.open_files.connect(session.notifier());
        Ok(session)
    }

    /// Widens the kernel's read-ahead for a new mount, which only root may. Sends it no request.
    pub fn tune(mountpoint: &Path) {
        let set = || -> io::Result<()> {
            let flags = AtFlags::STATX_DONT_SYNC;
            let status = rustix::fs::statx(CWD, mountpoint, flags, StatxFlags::empty())?;
            let device = format!("{}:{}", status.stx_dev_major, status.stx_dev_minor);
            let setting = Path::new("/sys/class/bdi").join(device).join("read_ahead_kb");
            std::fs::write(setting, READ_AHEAD_KIB.to_string())
        };
        if let Err(error) = set() {
            log::debug!("the kernel's read-ahead stays at its default: {error}");
        }
    }

    pub(super) fn negotiate(&mut self, config: &mut KernelConfig) -> io::Result<()> {
        let flags = REQUIRED | (WANTED & config.capabilities());
        config.add_capabilities(flags).map_err(|missing| {
            io::Error::other(format!(
                "this kernel's FUSE lacks {missing:?}; use Linux 4.9 or later"
            ))
        })?;
        let mounted = &self.dispatcher.mounted;
        self.skips_opendir = flags.contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT)
            && !mounted.screens_users
            && !mounted.filesystem.follows();
        let refused = |_| io::Error::other("fuser refused the size or the number of requests");
        config.set_max_write(mounted.filesystem.request_bytes()).map_err(refused)?;
        config.set_max_background(BACKGROUND_REQUESTS).map_err(|most| refused(most.into()))?;
        Ok(())
    }
}
