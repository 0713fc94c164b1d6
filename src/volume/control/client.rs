//! The side that asks.

use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::event::PollFlags;

use super::frame::ControlChannel;
use super::message::{ControlReply, ControlRequest, Greeting, Listener, Stage};
use super::names;
use crate::base::text;
use crate::store::VolumeId;
use crate::volume::error::{Context, Error, Result};
use crate::volume::paths::Location;
use crate::volume::poll::poll;
use crate::volume::table;

const GREETING_DEADLINE: Duration = Duration::from_secs(10);

pub struct ControlClient {
    channel: ControlChannel,
    pub greeting: Greeting,
    pub process: i32,
    user: u32,
}

impl ControlClient {
    /// Connects to whoever holds the volume's lock. `None` if no one does, or no longer.
    pub fn to_volume(volume: VolumeId) -> Result<Option<Self>> {
        use ErrorKind::{ConnectionRefused, ConnectionReset, TimedOut, UnexpectedEof, WouldBlock};
        let connected = names::volume(volume).and_then(|name| UnixStream::connect_addr(&name));
        let channel = match connected {
            Err(error) if error.kind() == ConnectionRefused => return Ok(None),
            connected => ControlChannel(connected.to("reach the volume's daemon")?),
        };
        let libc::ucred { pid: process, uid: user, .. } =
            channel.peer().to("identify the daemon")?;
        let limited = channel.0.set_read_timeout(Some(GREETING_DEADLINE));
        let problem = match limited.and_then(|()| channel.receive()) {
            Ok(ControlReply::Greeting(greeting)) => {
                return Ok(Some(Self { channel, greeting, process, user }));
            }
            Ok(_) => "only that user and root may use it. Ask as one of them".into(),
            Err(error) => match error.kind() {
                ConnectionReset | UnexpectedEof => return Ok(None),
                WouldBlock | TimedOut => "it does not answer. See whether it is stopped".into(),
                _ => error.to_string(),
            },
        };
        Err(Error::new(format!("process {process} of user {user} holds the volume, and {problem}")))
    }

    /// Connects to the daemon that serves `mount`.
    pub fn to_mount(mount: &table::Mount) -> Result<Self> {
        let mut failure = Error::new(format!(
            "no daemon answers for {}. If it was killed, mount again. If it is in another network \
             namespace, ask from there. `umount` works in either case",
            text::path(&mount.point)
        ));
        for volume in names::follow_signposts(&mount.device).to("list the control sockets")? {
            match Self::to_volume(volume) {
                Ok(Some(client)) if client.serves(mount) => return Ok(client),
                Ok(_) => {}
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    /// The mounts that this user can ask and that have `volume` open in any of `directories`.
    pub fn mounts_of(volume: VolumeId, directories: &[Location]) -> Result<Vec<table::Mount>> {
        let is_it = |host: Self| host.greeting.volume == volume && host.has_any_of(directories);
        let mut mounts = table::entries()?;
        mounts.retain(|mount| mount.is_secfs() && Self::to_mount(mount).is_ok_and(is_it));
        Ok(mounts)
    }

    pub fn has_any_of(&self, directories: &[Location]) -> bool {
        directories.iter().any(|ours| ours.is_among(&self.greeting.directories))
    }

    fn serves(&self, mount: &table::Mount) -> bool {
        mount.owner == Some(self.user)
            && matches!(&self.greeting.stage, Stage::Mounted { device, .. } if *device == mount.device)
    }

    /// Whether the host is root, this user, or the owner of the mount that it says it serves.
    pub fn is_trusted(&self) -> bool {
        [0, rustix::process::geteuid().as_raw()].contains(&self.user) || self.is_mounted_here()
    }

    pub fn is_mounted_here(&self) -> bool {
        let served = |entry: &table::Mount| entry.is_secfs() && self.serves(entry);
        table::entries().is_ok_and(|entries| entries.iter().any(served))
    }

    pub fn ask(&self, request: &ControlRequest, listener: &mut dyn Listener) -> Result<()> {
        self.exchange(request, listener).unwrap_or_else(|error| {
            Err(Error::new(format!(
                "lost the connection to process {} ({error}). Check the volume with `secfs status`",
                self.process
            )))
        })
    }

    fn exchange(
        &self,
        request: &ControlRequest,
        listener: &mut dyn Listener,
    ) -> io::Result<Result<()>> {
        if listener.wants_to_stop() {
            return Ok(Err(Error::interrupted()));
        }
        self.channel.send(request)?;
        loop {
            if listener.wants_to_stop() {
                self.channel.0.shutdown(Shutdown::Write)?;
            }
            if poll(&self.channel.0, PollFlags::IN, Duration::from_millis(100)).is_empty() {
                continue;
            }
            match self.channel.receive()? {
                ControlReply::Event(event) => listener.hear(event),
                ControlReply::End(result) => return Ok(result),
                ControlReply::Greeting(_) => return Err(ErrorKind::InvalidData.into()),
            }
        }
    }
}
