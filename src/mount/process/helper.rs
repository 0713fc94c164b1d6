//! The process that mounts and unmounts for the daemon.
//!
//! The daemon cannot make those calls on its own mount. If it were killed meanwhile, that thread
//! would wait for ever for an answer from the others.

use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::net::{AddressFamily, SocketFlags, SocketType};
use serde::{Deserialize, Serialize};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::base::{launcher, passing, wire};
use crate::mount::kernel_options::KernelOptions;
use crate::mount::syscalls;
use crate::volume::{Context, Error, Result, paths};

/// Room for a path and the options, or for an error that quotes them.
const MESSAGE_BYTES: usize = 64 << 10;

#[derive(Serialize, Deserialize)]
pub enum HelperCall {
    /// Its answer carries the connection to the kernel.
    Attach(KernelOptions),
    Detach {
        lazily: bool,
    },
    /// Has the kernel ask the daemon for a file's attributes.
    Stat,
}

/// The daemon's end. The helper exits when it is closed.
#[derive(Default)]
pub struct Helper(Mutex<Option<Running>>);

struct Running {
    child: Child,
    socket: OwnedFd,
}

impl Running {
    fn start() -> Result<Self> {
        let family = AddressFamily::UNIX;
        let kind = SocketType::SEQPACKET;
        let (socket, theirs) = rustix::net::socketpair(family, kind, SocketFlags::CLOEXEC, None)
            .to("make a socket")?;
        let null = File::options().write(true).open("/dev/null").to("open /dev/null")?;
        let mut command = Command::new("/proc/self/exe");
        command.arg0("secfs").arg("mount-deputy");
        let child = launcher::spawn_on(command, theirs, null.into()).to("start a process")?;
        Ok(Self { child, socket })
    }
}

impl Helper {
    /// Starts the helper if there is none, or if it has been killed.
    pub fn call(&self, call: HelperCall, point: &Path) -> Result<Option<OwnedFd>> {
        let request = wire::encode(&(call, paths::to_bytes(point))).at("ask about", point)?;
        let mut answer = vec![0; MESSAGE_BYTES];
        let mut running = self.0.lock();
        running.take_if(|running| !matches!(running.child.try_wait(), Ok(None)));
        let socket = match &mut *running {
            Some(running) => &running.socket,
            none => &none.insert(Running::start()?).socket,
        };
        let exchange = passing::send(socket, &request, None)
            .and_then(|()| passing::receive(socket, &mut answer));
        let Ok((length @ 1.., passed)) = exchange else {
            return Err(Error::new("the process `secfs mount-deputy` was killed. Try again"));
        };
        let outcome: Result<()> = wire::decode(&answer[..length]).to("read the helper's answer")?;
        outcome.map(|()| passed)
    }
}

/// The helper's life, as the hidden command `secfs mount-deputy`.
pub fn serve() -> Result<()> {
    // A signal to every secfs process asks the daemon to unmount, for which it needs us.
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, Arc::default()).to("handle signals")?;
    }
    let daemon = std::io::stdin();
    let mut request = vec![0; MESSAGE_BYTES];
    let mut watchers = Vec::new();
    loop {
        let (length, _) = passing::receive(&daemon, &mut request).to("hear from the daemon")?;
        if length == 0 {
            return Ok(());
        }
        let (call, point) = wire::decode(&request[..length]).to("read the daemon's request")?;
        let point = paths::from_bytes(point);
        let mut connection = None;
        let outcome = match call {
            HelperCall::Attach(kernel) => syscalls::attach(point, &kernel).map(|attached| {
                watchers.extend(attached.watcher);
                connection = Some(attached.connection);
            }),
            HelperCall::Detach { lazily } => syscalls::detach(point, lazily),
            HelperCall::Stat => point.symlink_metadata().map(drop).at("look at", point),
        };
        let answer = wire::encode(&outcome).to("answer the daemon")?;
        passing::send(&daemon, &answer, connection.as_ref().map(AsFd::as_fd))
            .to("answer the daemon")?;
    }
}
