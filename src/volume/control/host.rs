//! The side that holds a volume's lock and answers.

use std::io::ErrorKind;
use std::os::unix::net::{UnixDatagram, UnixListener};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use rustix::event::PollFlags;

use super::client::ControlClient;
use super::frame::ControlChannel;
use super::message::{ControlEvent, ControlReply, ControlRequest, Greeting, Listener, Stage};
use super::names;
use crate::store::VolumeId;
use crate::volume::error::{Context, Error, Result};
use crate::volume::mount_point::MountPoint;
use crate::volume::paths::{self, Location};
use crate::volume::poll::poll;

const MAX_CONNECTIONS: usize = 64;
const SEND_DEADLINE: Duration = Duration::from_secs(10);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// Carries out the requests that reach the host.
pub trait Service: Send + Sync {
    fn handle(&self, request: &ControlRequest, listener: &mut dyn Listener) -> Result<()>;
    /// Every directory that the volume has been given, also since it was opened.
    fn directories(&self) -> Vec<Location>;
}

/// A request to unmount, which only the daemon's main thread can answer.
pub struct Unmount {
    pub force: bool,
    pub channel: ControlChannel,
}

struct HostedMount {
    mount_point: Arc<dyn MountPoint>,
    forward: Box<dyn Fn(Unmount) + Send>,
    _signpost: UnixDatagram,
}

struct HostState {
    greeting: Mutex<Greeting>,
    mounted: Mutex<Option<HostedMount>>,
    /// Every running request holds this for reading.
    handler: RwLock<Option<Arc<dyn Service>>>,
    closing: AtomicBool,
}

/// The lock on a volume. Dropping it releases the lock at once, however long the process lives on.
pub struct Host {
    lock: VolumeId,
    shared: Arc<HostState>,
    listener: UnixListener,
    acceptor: Option<JoinHandle<()>>,
}

pub enum LockAttempt {
    Won(Host),
    HeldBy(ControlClient),
    /// The lock is changing hands.
    Undecided,
}

impl Host {
    /// `lock` is the volume's id, or any unused one for a holder that is to keep no one out.
    pub fn try_lock(lock: VolumeId, greeting: Greeting) -> Result<LockAttempt> {
        let listener = match names::volume(lock).and_then(|name| UnixListener::bind_addr(&name)) {
            Err(error) if error.kind() == ErrorKind::AddrInUse => {
                return Ok(ControlClient::to_volume(lock)?
                    .map_or(LockAttempt::Undecided, LockAttempt::HeldBy));
            }
            bound => bound.to("lock the volume")?,
        };
        let shared = Arc::new(HostState {
            greeting: Mutex::new(greeting),
            mounted: Mutex::default(),
            handler: RwLock::default(),
            closing: AtomicBool::new(false),
        });
        let accepting = listener.try_clone().to("copy a descriptor")?;
        let served = shared.clone();
        let acceptor = thread::Builder::new().name("control".into());
        let acceptor = acceptor.spawn(move || accept(&accepting, &served)).to("start a thread")?;
        Ok(LockAttempt::Won(Self { lock, shared, listener, acceptor: Some(acceptor) }))
    }

    /// Starts to answer for a volume that is not mounted.
    pub(in crate::volume) fn serve(&self, handler: Arc<dyn Service>) {
        *self.shared.handler.write() = Some(handler);
        self.shared.greeting.lock().stage = Stage::Unmounted;
    }

    pub(in crate::volume) fn serve_mounted(
        &self,
        handler: Arc<dyn Service>,
        mount_point: Arc<dyn MountPoint>,
        forward: Box<dyn Fn(Unmount) + Send>,
    ) -> Result<()> {
        let device = mount_point.device().to_owned();
        let _signpost = names::put_up_signpost(&device, self.lock).to("name the mount")?;
        let stage = Stage::Mounted { point: paths::to_bytes(mount_point.path()), device };
        *self.shared.handler.write() = Some(handler);
        *self.shared.mounted.lock() = Some(HostedMount { mount_point, forward, _signpost });
        self.shared.greeting.lock().stage = stage;
        Ok(())
    }

    /// Interrupts the running requests, waits for them, and takes no more.
    pub(in crate::volume) fn stop_serving(&self) {
        self.shared.greeting.lock().stage = Stage::Closing;
        self.shared.closing.store(true, Ordering::Relaxed);
        *self.shared.mounted.lock() = None;
        *self.shared.handler.write() = None;
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.stop_serving();
        // This wakes the acceptor, whose copy of the socket would keep the name taken.
        if rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Both).is_ok()
            && let Some(acceptor) = self.acceptor.take()
        {
            let _ = acceptor.join();
        }
    }
}

fn accept(listener: &UnixListener, shared: &Arc<HostState>) {
    let owner = rustix::process::geteuid().as_raw();
    loop {
        let channel = match listener.accept() {
            Ok((stream, _)) => ControlChannel(stream),
            Err(error) if error.kind() == ErrorKind::InvalidInput => return,
            Err(_) => {
                thread::sleep(Duration::from_millis(50));
                continue;
            }
        };
        if !channel.peer().is_ok_and(|peer| [0, owner].contains(&peer.uid)) {
            let _ = channel.send(&ControlReply::End(Err(Error::new("permission denied"))));
        } else if Arc::strong_count(shared) < MAX_CONNECTIONS {
            let shared = shared.clone();
            let _ = thread::Builder::new().spawn(move || shared.converse(channel));
        }
    }
}

impl HostState {
    fn converse(&self, channel: ControlChannel) -> std::io::Result<()> {
        channel.0.set_write_timeout(Some(SEND_DEADLINE))?;
        channel.send(&ControlReply::Greeting(self.greet()))?;
        loop {
            let request = channel.receive()?;
            if let (ControlRequest::Unmount { force }, Some(mounted)) =
                (&request, &*self.mounted.lock())
            {
                (mounted.forward)(Unmount { force: *force, channel });
                return Ok(());
            }
            let mut relay = EventRelay { channel: &channel, shared: self, sent: None, lost: false };
            let result = match &*self.handler.read() {
                Some(handler) => handler.handle(&request, &mut relay),
                None => Err(Error::new("the volume is being closed. Run the command again")),
            };
            if relay.lost {
                return Ok(());
            }
            channel.send(&ControlReply::End(result))?;
        }
    }

    fn greet(&self) -> Greeting {
        let mut greeting = self.greeting.lock().clone();
        // Whoever comes straight after umount(8) may be quicker than our own main thread.
        if self.mounted.lock().as_ref().is_some_and(|mounted| !mounted.mount_point.is_connected()) {
            greeting.stage = Stage::Closing;
        }
        if let Some(handler) = self.handler.try_read().as_deref().and_then(Option::as_ref) {
            greeting.directories = handler.directories();
        }
        greeting
    }
}

/// Passes a request's events on to its client.
struct EventRelay<'a> {
    channel: &'a ControlChannel,
    shared: &'a HostState,
    /// When progress was last sent.
    sent: Option<Instant>,
    /// An event was not delivered, so the answer must not look whole.
    lost: bool,
}

impl Listener for EventRelay<'_> {
    fn hear(&mut self, event: ControlEvent) {
        if matches!(event, ControlEvent::Progress { .. }) {
            // A suspended client misses progress; it does not hold the work up.
            if self.sent.is_some_and(|sent| sent.elapsed() < PROGRESS_INTERVAL)
                || !poll(&self.channel.0, PollFlags::OUT, Duration::ZERO).contains(PollFlags::OUT)
            {
                return;
            }
            self.sent = Some(Instant::now());
        }
        self.lost = self.lost || self.channel.send(&ControlReply::Event(event)).is_err();
    }

    fn wants_to_stop(&self) -> bool {
        self.lost
            || self.shared.closing.load(Ordering::Relaxed)
            || !poll(&self.channel.0, PollFlags::RDHUP, Duration::ZERO).is_empty()
    }
}
