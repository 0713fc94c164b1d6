//! Opens a volume under its lock, or finds the process that has it open.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::StoredState;
use super::control::{Attempt, Client, Host, Listener, Request, Stage};
use super::error::{Error, ErrorKind, Result};
use super::handler::Handler;
use super::options::{Options, entropy_name};
use super::paths::{self, Place};
use crate::fs::{self, Filesystem};
use crate::store::{self, Env, Rewind};
use crate::text;

/// How long to wait for another command, such as a monitor's `secfs status`.
const COMMAND_PATIENCE: Duration = Duration::from_secs(10);
/// How long to wait for a process that is opening the volume, or storing the last of its data.
const TRANSITION_PATIENCE: Duration = Duration::from_secs(600);

/// Which other holders of the lock can do the caller's work.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    Never,
    WithDaemon,
    WithAnyone,
}

/// Directories to open, and how.
pub struct Opening<'a> {
    pub env: &'a Env,
    pub directories: &'a [Place],
    pub options: &'a Options,
    /// Hears, once, why opening takes a while.
    pub waiting: &'a dyn Fn(&str),
}

impl Opening<'_> {
    /// Takes the lock, waiting for a holder that will soon let go. Gives the holder instead if it
    /// is a mount, or a command that `sharing` accepts.
    pub fn lock(&self, sharing: Sharing) -> Result<std::result::Result<Host, Client>> {
        let volume = store::identify(self.env, &paths::sites(self.directories))?;
        let start = Instant::now();
        let mut told = false;
        loop {
            let entropy = entropy_name(&self.options.entropy);
            let (holder, patience) = match Host::try_lock(volume, self.directories, entropy)? {
                Attempt::Won(host) => return Ok(Ok(host)),
                Attempt::Undecided => ("another process".into(), COMMAND_PATIENCE),
                Attempt::HeldBy(client) => {
                    let process = format!("process {}", client.process);
                    match client.greeting.stage {
                        // A namespace that was made meanwhile may keep it alive for a moment.
                        Stage::Mounted { .. }
                            if sharing == Sharing::Never
                                && !client.is_mounted_here()
                                && start.elapsed() < COMMAND_PATIENCE =>
                        {
                            (process, TRANSITION_PATIENCE)
                        }
                        Stage::Mounted { .. } => return Ok(Err(client)),
                        Stage::Unmounted
                            if sharing == Sharing::WithAnyone && client.is_trusted() =>
                        {
                            return Ok(Err(client));
                        }
                        Stage::Unmounted => (process, COMMAND_PATIENCE),
                        Stage::Opening | Stage::Closing => (process, TRANSITION_PATIENCE),
                    }
                }
            };
            if start.elapsed() > patience {
                return Err(Error::new(format!(
                    "{holder} is using the volume. Try again when it has finished"
                )));
            }
            if !told && start.elapsed() > Duration::from_secs(1) {
                told = true;
                (self.waiting)(&format!("waiting for {holder} to let go of the volume"));
            }
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    /// Whether `holder` has these directories open, and not those of a copy of the volume.
    pub fn is_open_in(&self, holder: &Client) -> bool {
        let held = &holder.greeting.directories;
        self.directories.iter().any(|ours| held.iter().any(|theirs| ours.is(theirs)))
    }

    /// The refusal for when `holder` is in the way.
    pub fn taken_by(&self, holder: &Client) -> Error {
        let what = if self.is_open_in(holder) { "the volume" } else { "a copy of the volume" };
        Error::new(match &holder.greeting.stage {
            Stage::Mounted { .. } if !holder.is_mounted_here() => format!(
                "{what} is still mounted in another namespace, or kept by open files after \
                 `umount -l`. `kill {}` makes its daemon store everything and end",
                holder.process
            ),
            Stage::Mounted { point, .. } => format!(
                "{what} is already mounted on {}. Use it there, or run `secfs unmount` first",
                text::escape(point)
            ),
            _ => format!("process {} is using {what}. Try again later", holder.process),
        })
    }

    /// A refusal of the newest state says what an earlier one would give.
    pub(super) fn filesystem(&self) -> Result<Arc<Filesystem>> {
        let sites = paths::sites(self.directories);
        Filesystem::open(self.env, &sites, &self.options.store).map_err(|cause| {
            let may_rewind = matches!(&cause, fs::Error::Store(cause) if cause.may_rewind());
            let mut error = Error::from(cause);
            if may_rewind && let Ok(state) = self.look_at(Some(Rewind::Newest)) {
                error.message += &self.offer(&state);
                error.kind = ErrorKind::Rewindable;
            }
            error
        })
    }

    /// Opens a state, or else the current one, for a look. It writes to no node.
    pub fn look_at(&self, rewind: Option<Rewind>) -> Result<StoredState> {
        let options = store::Options { read_only: true, rewind, ..self.options.store.clone() };
        let filesystem = Filesystem::open(self.env, &paths::sites(self.directories), &options)?;
        Ok(StoredState::of(&filesystem))
    }

    fn offer(&self, state: &StoredState) -> String {
        let words = self.directories.iter().map(|it| text::quote(&paths::to_bytes(it.given())));
        let directories = words.collect::<Vec<_>>().join(" ");
        format!(
            "\nFailing that, --rewind gives {state}. To copy its files out, or to make it the \
             current state:\n  secfs extract --rewind --to DEST {directories}\n  secfs rewind \
             {directories}"
        )
    }

    /// Opens the volume in this process. Only a reader of a copy may come without the lock.
    pub fn open(&self, lock: Option<Host>) -> Result<OpenVolume> {
        let filesystem = self.filesystem()?;
        let handler = Handler::new(filesystem.clone(), None, self.directories);
        if let Some(host) = &lock {
            host.serve(handler.clone());
        }
        Ok(OpenVolume { filesystem, handler, lock, writable: !self.options.store.read_only })
    }
}

/// A volume that a command has open, without a mount.
pub struct OpenVolume {
    pub filesystem: Arc<Filesystem>,
    handler: Arc<Handler>,
    lock: Option<Host>,
    writable: bool,
}

impl OpenVolume {
    pub fn ask(&self, request: &Request, listener: &mut dyn Listener) -> Result<()> {
        self.handler.handle(request, listener)
    }

    /// Stores what is left to store, then releases the lock. Returns what the user should hear.
    pub fn close(self) -> Result<Vec<String>> {
        if let Some(host) = &self.lock {
            host.stop_serving();
        }
        if self.writable {
            self.filesystem.close()?;
        }
        Ok(self.filesystem.store().closing_warnings())
    }
}
