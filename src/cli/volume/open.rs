//! The volume that `VOLUME` leads to: opened here, or reached through its daemon.

use std::path::PathBuf;

use super::target::{self, Nodes, Target};
use crate::base::text;
use crate::cli::flags::Entropy;
use crate::cli::report::advice::Naming;
use crate::cli::report::warnings;
use crate::cli::terminal::progress::{self, Progress};
use crate::cli::terminal::{output, typing};
use crate::volume::control::{Client, Event, Listener, Request, Stage, Verdict};
use crate::volume::files::{Difference, Snapshot, SnapshotInfo, Tally};
use crate::volume::options::entropy_name;
use crate::volume::paths::Place;
use crate::volume::{
    Assignment, Error, ErrorKind, Neighbours, OpenVolume, Opening, Options, Result, Sharing, Status,
};

/// What a command does to a volume that is not mounted.
#[derive(Clone, Copy)]
pub enum Access<'a> {
    Read,
    /// `joining` are directories that an interrupted run may already have made into nodes.
    Write {
        entropy: &'a Entropy,
        joining: &'a [Place],
    },
}

#[derive(clap::Args)]
pub struct VolumeArgument {
    /// The volume's name, its directories, or a path in its mount
    #[arg(value_name = "VOLUME", required = true)]
    volume: Vec<PathBuf>,
}

impl VolumeArgument {
    pub fn new(volume: Vec<PathBuf>) -> Self {
        Self { volume }
    }

    pub fn words(&self) -> &[PathBuf] {
        &self.volume
    }

    /// The volume's status. Unlike other requests, this need not wait for another command.
    pub fn status(&self) -> Result<(Status, Naming)> {
        let look = |volume: &Volume| Ok((volume.status()?, volume.naming.clone()));
        let volume = self.open(Access::Read, Sharing::WithAnyone)?;
        match look(&volume) {
            // The command that was asked may have ended meanwhile.
            Err(_) if matches!(volume.holder, Holder::Other(_)) => self.with(Access::Read, look),
            result => result,
        }
    }

    /// Opens the volume or reaches its daemon, does `work`, and closes it again.
    pub fn with<T>(&self, access: Access, work: impl FnOnce(&Volume) -> Result<T>) -> Result<T> {
        let volume = self.open(access, Sharing::WithDaemon)?;
        if let Holder::This(open) = &volume.holder {
            let joining = if let Access::Write { joining, .. } = access { joining } else { &[] };
            warnings::on_strays(&open.known_status(), joining).iter().for_each(output::warning);
        }
        let result = work(&volume);
        let closed = match volume.holder {
            Holder::This(open) => open.close().map(|it| it.iter().for_each(output::warning)),
            Holder::Other(_) => Ok(()),
        };
        let value = result?;
        closed.map(|()| value).map_err(|cause| {
            let message = format!("the work is done, but the volume could not be closed: {cause}");
            Error { message, ..cause }
        })
    }

    /// What the headers alone tell, for a volume that cannot be opened.
    pub fn survey(&self) -> Option<Status> {
        let directories = target::directories(&self.volume).ok()?;
        opening(&directories, Options::read_only()).ok()?.status_from_headers().ok()
    }

    fn open(&self, access: Access, sharing: Sharing) -> Result<Volume> {
        let directories = match Target::of(&self.volume)? {
            Target::Mount(mount) => return Volume::through(Client::to_mount(&mount)?, access),
            Target::Nodes(nodes) => nodes,
        };
        let naming =
            directories.named.clone().map_or(Naming::Directories, |it| Naming::Named(it.name));
        let opening = match access {
            Access::Read => opening(&directories, Options::read_only())?,
            Access::Write { entropy, joining } => {
                let mut opening = opening(&directories, Options::writing(entropy.source()))?;
                opening.add_joined(joining)?;
                opening
            }
        };
        let lock = match opening.lock(sharing)? {
            Ok(lock) => lock,
            Err(holder) if opening.is_open_in(&holder) => return Volume::through(holder, access),
            Err(holder) => return Err(opening.taken_by(&holder)),
        };
        let open = opening.open(lock)?;
        open.warnings().iter().for_each(output::warning);
        Ok(Volume { holder: Holder::This(open), naming })
    }
}

#[derive(clap::Args)]
pub struct WritableVolume {
    #[command(flatten)]
    pub entropy: Entropy,
    #[command(flatten)]
    argument: VolumeArgument,
}

impl WritableVolume {
    pub fn with<T>(&self, joining: &[Place], work: impl FnOnce(&Volume) -> Result<T>) -> Result<T> {
        self.argument.with(Access::Write { entropy: &self.entropy, joining }, work)
    }
}

pub fn opening(directories: &Nodes, options: Options) -> Result<Opening> {
    let opening = Opening::new(directories, options, |reason| output::note(reason))?;
    Ok(opening.with_name(directories.named.clone()).with_passphrases(typing::source()))
}

enum Holder {
    This(OpenVolume),
    Other(Client),
}

/// An open volume, in this process or in another.
pub struct Volume {
    holder: Holder,
    pub naming: Naming,
}

impl Volume {
    fn through(client: Client, access: Access) -> Result<Self> {
        if !client.is_trusted() {
            return Err(Error::new(format!(
                "process {} of another user holds the volume. Ask as that user",
                client.process
            )));
        }
        let theirs = &client.greeting.entropy;
        if let Access::Write { entropy: Entropy { entropy: Some(ours) }, .. } = access
            && entropy_name(ours) != *theirs
        {
            return Err(Error::new(format!(
                "the volume is mounted with --entropy {theirs}, and its daemon does the writing. \
                 Mount it with the source that you want, or unmount it first"
            )));
        }
        let naming = match &client.greeting.stage {
            Stage::Mounted { point, .. } => {
                Naming::Mounted { point: point.clone(), daemon: client.process }
            }
            _ => Naming::Directories,
        };
        Ok(Self { holder: Holder::Other(client), naming })
    }

    /// Makes `request`, with `label` on its progress bar.
    pub fn ask(&self, request: &Request, label: &'static str) -> Result<Answer> {
        if request.is_change() {
            progress::begin_change()?;
        }
        let progress = Progress::new(label);
        let mut asking = Asking { request, progress, reached: (0, 0), answer: Answer::default() };
        match self.ask_with(request, &mut asking) {
            Err(error) if error.kind == ErrorKind::Interrupted => Err(asking.interrupted()),
            outcome => outcome.map(|()| asking.answer),
        }
    }

    pub fn ask_with(&self, request: &Request, listener: &mut dyn Listener) -> Result<()> {
        match &self.holder {
            Holder::This(open) => open.ask(request, listener),
            Holder::Other(client) => client.ask(request, listener),
        }
    }

    pub fn status(&self) -> Result<Status> {
        self.ask(&Request::Status, "")?.status.ok_or_else(Answer::incomplete)
    }
}

#[derive(Default)]
pub struct Answer {
    status: Option<Status>,
    pub verdict: Option<Verdict>,
    pub unreadable_paths: Vec<Vec<u8>>,
    pub snapshots: Vec<SnapshotInfo>,
    pub expired: Vec<Snapshot>,
    pub differences: Vec<Difference>,
    pub assignments: Vec<Assignment>,
    pub neighbours: Vec<Neighbours>,
    pub tally: Option<Tally>,
}

impl Answer {
    pub fn incomplete() -> Error {
        Error::new("the daemon's answer is incomplete. Run the command again")
    }
}

struct Asking<'a> {
    request: &'a Request,
    progress: Progress,
    /// The bytes that were done at the last report, and their total.
    reached: (u64, u64),
    answer: Answer,
}

impl Asking<'_> {
    fn interrupted(&self) -> Error {
        let (done, total) = self.reached;
        let reached = match done {
            0 => "at its start".into(),
            _ => format!("after {} of {}", text::size(done), text::size(total)),
        };
        Error::interrupted_with(match self.request {
            Request::Scrub(_) => format!("The scrub stopped {reached}. Run it again for a verdict"),
            Request::Repair { .. } => format!(
                "The repair stopped {reached}. What it has rebuilt stays, and so do the nodes that \
                 it has added. Run the command again to finish"
            ),
            Request::Migrate => format!("The move stopped {reached}."),
            _ => return Error::interrupted(),
        })
    }
}

impl Listener for Asking<'_> {
    fn hear(&mut self, event: Event) {
        match event {
            Event::Progress { done, total } => {
                self.reached = (done, total);
                self.progress.show(done, total);
            }
            Event::Status(status) => self.answer.status = Some(*status),
            Event::Verdict(verdict) => self.answer.verdict = Some(*verdict),
            Event::UnreadablePath(path) => self.answer.unreadable_paths.push(path),
            Event::Snapshot(snapshot) => self.answer.snapshots.push(snapshot),
            Event::Expired(snapshot) => self.answer.expired.push(snapshot),
            Event::Difference(difference) => self.answer.differences.push(difference),
            Event::Assignment(assignment) => self.answer.assignments.push(assignment),
            Event::Neighbours(neighbours) => self.answer.neighbours.push(neighbours),
            Event::Tally(tally) => self.answer.tally = Some(tally),
            Event::Warning(warning) => output::warning(warning),
            Event::Held => {}
        }
    }

    fn wants_to_stop(&self) -> bool {
        self.request.can_stop() && self.progress.is_interrupted()
    }
}
