//! Opens a volume under its lock, or finds the process that has it open.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::book::NamedVolume;
use super::control::{ControlClient, Greeting, Host, LockAttempt, Stage};
use super::error::{Error, ErrorKind, Result};
use super::handler::Handler;
use super::hints;
use super::mounted::MountedVolume;
use super::open::OpenVolume;
use super::options::{VolumeOptions, entropy_name};
use super::paths::{self, Location};
use super::state::StoredState;
use crate::base::{history, text};
use crate::code::Design;
use crate::fs::{self, Filesystem};
use crate::store::{
    self, Env, Identity, Leftover, PassphraseSource, Progress, Recipients, Rewind, Site, Status,
    VolumeId,
};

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
pub struct Opening {
    env: Env,
    directories: Vec<Location>,
    /// One for each directory. All steps of opening share their connections.
    sites: Vec<Site>,
    options: VolumeOptions,
    /// The name that the directories come from. Every step then refuses any other volume in them.
    named: Option<NamedVolume>,
    /// Hears, once, why opening takes a while.
    waiting: fn(&str),
}

impl Opening {
    /// Touches no node yet. `passphrases` is asked if the volume turns out to have one.
    pub fn new(
        directories: &[Location],
        named: Option<NamedVolume>,
        options: VolumeOptions,
        passphrases: PassphraseSource,
        waiting: fn(&str),
    ) -> Result<Self> {
        let env = Env::system(&options.entropy)?;
        let sites = paths::sites(directories)?;
        env.keychain.set_source(Some(passphrases));
        Ok(Self { env, directories: directories.to_vec(), sites, options, named, waiting })
    }

    /// Adds those of `joining` that an interrupted command has already made nodes of this volume.
    pub fn add_joined(&mut self, joining: &[Location]) -> Result<()> {
        if joining.is_empty() {
            return Ok(());
        }
        let volume = self.volume()?;
        for location in joining {
            let site = location.site()?;
            let has_joined = store::identify(&self.env, std::slice::from_ref(&site))
                .is_ok_and(|id| id == volume);
            if has_joined && !location.is_among(&self.directories) {
                self.directories.push(location.clone());
                self.sites.push(site);
            }
        }
        Ok(())
    }

    /// Which volume the headers say that it is.
    pub fn identify(&self) -> Result<VolumeId> {
        let found = store::identify(&self.env, &self.sites).map_err(|cause| self.explain(cause))?;
        match &self.named {
            Some(NamedVolume { name, volume }) if *volume != found => Err(Error::new(format!(
                "the directories of {name} hold another volume now, {found}, so nothing was done. \
                 Bring back the nodes of {name}, or give the directories to use that volume. \
                 `secfs forget {name}` drops the name"
            ))),
            _ => Ok(found),
        }
    }

    /// Which volume is meant. A name knows that without any node.
    fn volume(&self) -> Result<VolumeId> {
        self.named.as_ref().map_or_else(|| self.identify(), |named| Ok(named.volume))
    }

    fn check_name(&self) -> Result<()> {
        if self.named.is_some() { self.identify().map(drop) } else { Ok(()) }
    }

    /// Adds to a refusal for lack of nodes what the user may have meant.
    fn explain(&self, cause: impl Into<Error>) -> Error {
        let mut error = cause.into();
        if error.is_unreadable()
            && let Some(hint) = hints::on_parents(&self.directories)
        {
            error.message += &format!("\n{hint}");
        }
        error
    }

    /// Whether `path` is a node of any volume.
    pub fn is_node(&self, path: &Path) -> bool {
        store::identify(&self.env, &[Site::directory(path.to_owned())]).is_ok()
    }

    /// Refuses directories in which no volume can be made.
    pub fn check_new(&self) -> Result<()> {
        Ok(store::check_new(&self.env, &self.sites)?)
    }

    /// Makes a new volume in the directories, whose root belongs to this user. A design with a
    /// passphrase needs the `lock`'s recipients, and the key of one of them.
    pub fn create(&self, design: &Design, lock: Option<&(Recipients, Identity)>) -> Result<Status> {
        let uid = rustix::process::geteuid().as_raw();
        let gid = rustix::process::getegid().as_raw();
        Filesystem::create(&self.env, &self.sites, design, lock.map(|it| &it.0), (uid, gid))?;
        if let Some((_, key)) = lock {
            self.env.keychain.add(key.clone());
        }
        Ok(self.open_to_look(None)?.store().status())
    }

    /// What the headers alone tell, for a volume that cannot be opened.
    pub fn status_from_headers(&self) -> Result<Status> {
        self.check_name()?;
        store::status_from_headers(&self.env, &self.sites).map_err(|cause| self.explain(cause))
    }

    /// The numbers of the states that these nodes hold, newest first.
    pub fn stored_states(&self) -> Result<Vec<u64>> {
        self.check_name()?;
        store::stored_states(&self.env, &self.sites).map_err(|cause| self.explain(cause))
    }

    /// Takes the lock, waiting for a holder that will soon let go. Gives the holder instead if it
    /// is a mount, or a command that `sharing` accepts. A name reaches such a holder even while no
    /// node answers.
    pub fn lock(&self, sharing: Sharing) -> Result<Result<Host, ControlClient>> {
        let outcome = self.take_lock(self.volume()?, sharing)?;
        if !outcome.as_ref().is_err_and(|holder| self.is_open_in(holder)) {
            self.check_name()?;
        }
        Ok(outcome)
    }

    /// For work that no other holder can do.
    pub fn lock_alone(&self) -> Result<Host> {
        self.lock(Sharing::Never)?.map_err(|holder| self.taken_by(&holder))
    }

    fn take_lock(&self, volume: VolumeId, sharing: Sharing) -> Result<Result<Host, ControlClient>> {
        // A follower writes nothing and depends on nothing, so it keeps no one out.
        let mut lock = if self.options.store.follow { VolumeId(rand::random()) } else { volume };
        let greeting = Greeting {
            stage: Stage::Opening,
            volume,
            directories: self.directories.clone(),
            entropy: entropy_name(&self.options.entropy),
        };
        let start = Instant::now();
        let mut told = false;
        loop {
            let (holder, patience) = match Host::try_lock(lock, greeting.clone())? {
                LockAttempt::Won(host) => return Ok(Ok(host)),
                LockAttempt::Undecided => ("another process".into(), COMMAND_PATIENCE),
                // Nor is a reader of one copy in the way of whoever has another.
                LockAttempt::HeldBy(it)
                    if self.options.store.read_only && !self.is_open_in(&it) =>
                {
                    lock = VolumeId(rand::random());
                    continue;
                }
                LockAttempt::HeldBy(client) => {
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
    pub fn is_open_in(&self, holder: &ControlClient) -> bool {
        holder.has_any_of(&self.directories)
    }

    /// The refusal for when `holder` is in the way.
    pub fn taken_by(&self, holder: &ControlClient) -> Error {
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
    fn filesystem(&self) -> Result<Arc<Filesystem>> {
        Filesystem::open(&self.env, &self.sites, &self.options.store).map_err(|cause| {
            let may_rewind = matches!(&cause, fs::Error::Store(cause) if cause.may_rewind());
            let mut error = self.explain(cause);
            if may_rewind && let Ok(state) = self.look_at(Some(Rewind::Newest)) {
                error.message += &self.offer(&state);
                error.kind = ErrorKind::Rewindable;
            }
            error
        })
    }

    /// Opens a state, or else the current one, for a look. It writes to no node.
    pub fn look_at(&self, rewind: Option<Rewind>) -> Result<StoredState> {
        let filesystem = self.open_to_look(rewind)?;
        Ok(StoredState::of(&filesystem))
    }

    /// The current state, if it opens. Fails if a writer elsewhere is at work on it.
    pub fn current_state(&self) -> Result<Option<StoredState>> {
        match self.open_to_look(None) {
            Ok(filesystem) => {
                filesystem.store().refuse_if_left_behind()?;
                Ok(Some(StoredState::of(&filesystem)))
            }
            Err(error) if error.kind == ErrorKind::Busy => Err(error),
            Err(_) => Ok(None),
        }
    }

    fn open_to_look(&self, rewind: Option<Rewind>) -> Result<Arc<Filesystem>> {
        let options = store::Options { read_only: true, rewind, ..self.options.store.clone() };
        Ok(Filesystem::open(&self.env, &self.sites, &options)?)
    }

    fn offer(&self, state: &StoredState) -> String {
        let directories = text::quote_paths(self.directories.iter().map(Location::given));
        format!(
            "\nFailing that, --rewind gives {state}. To copy its files out, or to make it the \
             current state:\n  secfs extract --rewind --to DEST {directories}\n  secfs rewind \
             {directories}"
        )
    }

    fn open_under(&self, lock: Host) -> Result<OpenVolume> {
        let filesystem = self.filesystem()?;
        let handler = Handler::new(filesystem.clone(), &self.directories);
        Ok(OpenVolume { filesystem, handler, lock, is_writable: !self.options.store.read_only })
    }

    /// Opens the volume for a command. It answers other commands too.
    pub fn open(&self, lock: Host) -> Result<OpenVolume> {
        self.open_under(lock).inspect(|open| open.lock.serve(open.handler.clone()))
    }

    /// Opens the volume for a daemon that is about to mount it.
    pub fn open_to_mount(&self, lock: Host) -> Result<MountedVolume> {
        let open = self.open_under(lock)?;
        self.env.keychain.set_source(None);
        // Only a follower meets locks that another process has made.
        if !self.options.store.follow {
            self.env.keychain.clear();
        }
        Ok(MountedVolume::new(open))
    }

    /// If each directory is an older copy of a node that is among the `others`: where those are.
    pub fn successors(&self, others: &[Location]) -> Option<Vec<PathBuf>> {
        store::successors(&self.env, &self.sites, &paths::sites(others).ok()?)
    }

    /// Removes the volume's files from the directories, and returns those where that has failed.
    pub fn destroy(&self, _lock: Host, progress: Progress<'_>) -> Result<Vec<Leftover>> {
        let volume = self.identify()?;
        let leftovers = store::destroy(&self.env, &self.sites, progress)?;
        let emptied = self.sites.len() - leftovers.len();
        history::record(volume, format_args!("it is destroyed in {emptied} directories"));
        Ok(leftovers)
    }

    /// Makes `state` the current one, and gives up all later changes.
    pub fn rewind(mut self, lock: Host, state: &StoredState) -> Result<Status> {
        self.options.store.rewind = Some(Rewind::To(state.id.serial));
        let open = self.open(lock)?;
        let store = open.filesystem().store().clone();
        open.close()?;
        history::record(store.volume(), format_args!("it is rewound to {state}"));
        Ok(store.status())
    }
}
