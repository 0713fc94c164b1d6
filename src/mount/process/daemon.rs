//! The life of a mount.
//!
//! However it ends (a request, a signal or umount(8)), the order is the same: the dirty pages
//! of mappings come in, the mount leaves the tree, the last commit is made, the lock is released,
//! and only then are those who asked told the result. A request that is not forced stores all
//! changes first, and is refused if that fails but may yet succeed.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::attachment::Attachment;
use super::fork;
use crate::base::text;
use crate::mount::options::MountOptions;
use crate::mount::{point, syscalls};
use crate::volume::control::{ControlChannel, ControlEvent, ControlReply, Unmount};
use crate::volume::{Context, Error, Location, MountPoint, MountedVolume, Opening, Result};

/// How long requests that are under way get to finish once the kernel has let go.
const SESSION_DEADLINE: Duration = Duration::from_secs(5);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(500);

enum Stop {
    Signal,
    SessionEnded,
    Requested(Unmount),
}

pub struct Daemon {
    pub volume: MountedVolume,
    attachment: Arc<Attachment>,
    stops: Receiver<Stop>,
}

impl Daemon {
    /// Returns when the mount is usable. `point` must lie apart from the directories.
    pub fn start(opening: &Opening, point: &Location, options: &MountOptions) -> Result<Self> {
        syscalls::check_support()?;
        crate::base::memory::keep_no_large_blocks(256 << 10, 512 << 10, Some(8));
        point::prepare(opening, point)?;
        let lock = opening.lock_alone()?;
        std::env::set_current_dir("/").at("enter", Path::new("/"))?;
        let mut volume = opening.open_to_mount(lock)?;

        let (sender, stops) = mpsc::channel();
        forward_signals(sender.clone())?;
        let filesystem = volume.open.filesystem().clone();
        let (attachment, session) = Attachment::new(filesystem, point.real(), options)?;
        let attachment = Arc::new(attachment);
        let requests = sender.clone();
        let forward = Box::new(move |unmount| drop(requests.send(Stop::Requested(unmount))));
        let run_session = move || {
            if let Err(error) = session.run() {
                log::error!("the connection to the kernel failed: {error}");
            }
            let _ = sender.send(Stop::SessionEnded);
        };
        volume
            .serve(attachment.clone(), forward)
            .and_then(|()| spawn("session", run_session))
            .and_then(|()| match options.snapshots.clone() {
                Some(retention) => volume.keep_snapshots(attachment.clone(), retention),
                None => Ok(()),
            })
            .inspect_err(|_| drop(attachment.unmount(true)))?;
        Ok(Self { volume, attachment, stops })
    }

    /// Serves until the volume is unmounted. An error means that not everything was stored.
    pub fn run(self) -> Result<()> {
        let point = text::path(self.attachment.path());
        log::info!("mounted on {point}");
        notify(&format!("READY=1\nMAINPID={}", std::process::id()));
        let mut askers = Vec::new();
        self.serve(&mut askers);
        notify("STOPPING=1");

        let (outcome, warnings) = self.volume.close();
        let result = outcome.map_err(|error| {
            Error::new(format!("{point} is unmounted, but its last changes may be lost: {error}"))
        });
        match &result {
            Ok(()) => log::info!("unmounted {point}"),
            Err(error) => log::error!("{error}"),
        }
        for warning in &warnings {
            log::warn!("{warning}");
        }
        askers.extend(self.stops.try_iter().filter_map(Stop::asker));
        for asker in askers {
            for warning in &warnings {
                let _ = asker.send(&ControlReply::Event(ControlEvent::Warning(warning.clone())));
            }
            let _ = asker.send(&ControlReply::End(result.clone()));
        }
        result
    }

    /// Returns once the mount is gone.
    fn serve(&self, askers: &mut Vec<ControlChannel>) {
        loop {
            let stop = self.stops.recv().unwrap_or(Stop::SessionEnded);
            let force = match &stop {
                Stop::SessionEnded => return,
                Stop::Signal => true,
                Stop::Requested(unmount) => unmount.force,
            };
            let asker = stop.asker();
            match (self.unmount(force, asker.as_ref()), asker) {
                (Err(error), Some(asker)) => {
                    let _ = asker.send(&ControlReply::End(Err(error)));
                    continue;
                }
                (Err(error), None) => log::error!("{error}"),
                (Ok(()), asker) => askers.extend(asker),
            }
            if !self.attachment.is_connected() {
                return self.await_session(askers);
            }
            // Open files, or a copy of the mount in another namespace, keep the connection alive.
            // They are cut off when this process exits.
            return self.attachment.write_back();
        }
    }

    fn unmount(&self, force: bool, asker: Option<&ControlChannel>) -> Result<()> {
        if force {
            self.attachment.write_back();
            return self.attachment.unmount(true);
        }
        self.volume.refuse_on_hold()?;
        if let Err(cause) = self.store_changes(asker) {
            return Err(Error::new(format!(
                "{} stays mounted, because its last changes cannot be stored just now: {cause}\n\
                 Unmount again once that is mended, or add --force to give those changes up",
                text::path(self.attachment.path())
            )));
        }
        self.attachment.unmount(false)
    }

    /// Tells the asker how far it has come, if it takes a while.
    fn store_changes(&self, asker: Option<&ControlChannel>) -> Result<()> {
        let volume = &self.volume;
        let (working, finished) = mpsc::channel::<()>();
        let report = move |asker: &ControlChannel| {
            let mut total = volume.unsent_bytes();
            while finished.recv_timeout(PROGRESS_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                let left = volume.unsent_bytes();
                total = total.max(left);
                let progress = ControlEvent::Progress { done: total - left, total };
                let _ = asker.send(&ControlReply::Event(progress));
            }
        };
        thread::scope(|scope| {
            if let Some(asker) = asker {
                let _ = thread::Builder::new().spawn_scoped(scope, move || report(asker));
            }
            let outcome = volume.store_changes();
            drop(working);
            outcome
        })
    }

    fn await_session(&self, askers: &mut Vec<ControlChannel>) {
        while let Ok(stop @ (Stop::Signal | Stop::Requested(_))) =
            self.stops.recv_timeout(SESSION_DEADLINE)
        {
            askers.extend(stop.asker());
        }
    }
}

impl Stop {
    fn asker(self) -> Option<ControlChannel> {
        match self {
            Self::Requested(unmount) => Some(unmount.channel),
            Self::Signal | Self::SessionEnded => None,
        }
    }
}

fn forward_signals(stops: Sender<Stop>) -> Result<()> {
    let hang_up = (!fork::is_ignored(SIGHUP)).then_some(SIGHUP);
    let mut signals =
        Signals::new([SIGINT, SIGTERM].into_iter().chain(hang_up)).to("handle signals")?;
    spawn("signals", move || signals.forever().for_each(|_| drop(stops.send(Stop::Signal))))
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    thread::Builder::new().name(name.into()).spawn(work).map(drop).to("start a thread")
}

/// Tells a service manager how the daemon is doing, as sd_notify(3) does.
fn notify(state: &str) {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET") else { return };
    let address = match name.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name),
        None => SocketAddr::from_pathname(&name),
    };
    let sent = address.and_then(|to| UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &to));
    if let Err(error) = sent {
        log::warn!("cannot reach the service manager: {error}");
    }
}
