//! The volume that `VOLUME` leads to: opened here, or reached through its daemon.

use std::path::PathBuf;

use super::target::{self, Nodes, VolumeTarget};
use crate::base::text;
use crate::cli::flags::EntropyFlag;
use crate::cli::report::{Naming, warnings};
use crate::cli::terminal::{ProgressMeter, output, progress, typing};
use crate::volume::control::{ControlClient, ControlEvent, ControlRequest, Listener, Stage};
use crate::volume::files::{Difference, DifferenceTally, Snapshot, SnapshotInfo};
use crate::volume::options::entropy_name;
use crate::volume::{
    Assignment, Error, ErrorKind, Findings, Location, Neighbours, OpenVolume, Opening, Result,
    Sharing, Status, VolumeOptions,
};

/// What a command does to a volume that is not mounted.
#[derive(Clone, Copy)]
pub enum OpenMode<'a> {
    Read,
    /// `joining` are directories that an interrupted run may already have made into nodes.
    Write {
        entropy: &'a EntropyFlag,
        joining: &'a [Location],
    },
}

#[derive(clap::Args)]
pub struct VolumeArgument {
    /// The volume's name, its directories, or a path in its mount
    #[arg(value_name = "VOLUME", required = true)]
    pub volume: Vec<PathBuf>,
}

impl VolumeArgument {
    /// The volume's status. Unlike other requests, this need not wait for another command.
    pub fn status(&self) -> Result<(Status, Naming)> {
        let look = |volume: &Volume| Ok((volume.status()?, volume.naming.clone()));
        let volume = self.open(OpenMode::Read, Sharing::WithAnyone)?;
        match look(&volume) {
            // The command that was asked may have ended meanwhile.
            Err(_) if matches!(volume.holder, Holder::Other(_)) => self.with(OpenMode::Read, look),
            result => result,
        }
    }

    /// Opens the volume or reaches its daemon, does `work`, and closes it again.
    pub fn with<T>(&self, mode: OpenMode, work: impl FnOnce(&Volume) -> Result<T>) -> Result<T> {
        let volume = self.open(mode, Sharing::WithDaemon)?;
        if let Holder::This(open) = &volume.holder {
            let joining = if let OpenMode::Write { joining, .. } = mode { joining } else { &[] };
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
        opening(&directories, VolumeOptions::read_only()).ok()?.status_from_headers().ok()
    }

    fn open(&self, mode: OpenMode, sharing: Sharing) -> Result<Volume> {
        let directories = match VolumeTarget::of(&self.volume)? {
            VolumeTarget::Mount(mount) => {
                return Volume::through(ControlClient::to_mount(&mount)?, mode);
            }
            VolumeTarget::Nodes(nodes) => nodes,
        };
        let naming =
            directories.named.clone().map_or(Naming::Directories, |it| Naming::Named(it.name));
        let opening = match mode {
            OpenMode::Read => opening(&directories, VolumeOptions::read_only())?,
            OpenMode::Write { entropy, joining } => {
                let mut opening = opening(&directories, VolumeOptions::writing(entropy.source()))?;
                opening.add_joined(joining)?;
                opening
            }
        };
        let lock = match opening.lock(sharing)? {
            Ok(lock) => lock,
            Err(holder) if opening.is_open_in(&holder) => return Volume::through(holder, mode),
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
    pub entropy: EntropyFlag,
    #[command(flatten)]
    argument: VolumeArgument,
}

impl WritableVolume {
    pub fn with<T>(
        &self,
        joining: &[Location],
        work: impl FnOnce(&Volume) -> Result<T>,
    ) -> Result<T> {
        self.argument.with(OpenMode::Write { entropy: &self.entropy, joining }, work)
    }
}

pub fn opening(directories: &Nodes, options: VolumeOptions) -> Result<Opening> {
    let named = directories.named.clone();
    Opening::new(directories, named, options, typing::source(), |reason| output::note(reason))
}

enum Holder {
    This(OpenVolume),
    Other(ControlClient),
}

/// An open volume, in this process or in another.
pub struct Volume {
    holder: Holder,
    pub naming: Naming,
}

impl Volume {
    fn through(client: ControlClient, mode: OpenMode) -> Result<Self> {
        if !client.is_trusted() {
            return Err(Error::new(format!(
                "process {} of another user holds the volume. Ask as that user",
                client.process
            )));
        }
        let theirs = &client.greeting.entropy;
        if let OpenMode::Write { entropy: EntropyFlag { entropy: Some(ours) }, .. } = mode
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

    pub fn ask(&self, request: &ControlRequest) -> Result<Answer> {
        self.ask_showing(request, "")
    }

    /// Makes `request`, with `label` on its progress bar.
    pub fn ask_showing(&self, request: &ControlRequest, label: &'static str) -> Result<Answer> {
        if request.is_change() {
            progress::begin_change()?;
        }
        let progress = ProgressMeter::new(label);
        let mut asking = Asking { request, progress, reached: (0, 0), answer: Answer::default() };
        match self.ask_with(request, &mut asking) {
            Err(error) if error.kind == ErrorKind::Interrupted => Err(asking.interrupted()),
            outcome => outcome.map(|()| asking.answer),
        }
    }

    pub fn ask_with(&self, request: &ControlRequest, listener: &mut dyn Listener) -> Result<()> {
        match &self.holder {
            Holder::This(open) => open.ask(request, listener),
            Holder::Other(client) => client.ask(request, listener),
        }
    }

    pub fn status(&self) -> Result<Status> {
        self.ask(&ControlRequest::Status)?.status.ok_or_else(Answer::incomplete)
    }
}

#[derive(Default)]
pub struct Answer {
    status: Option<Status>,
    pub verdict: Option<Findings>,
    pub unreadable_paths: Vec<Vec<u8>>,
    pub snapshots: Vec<SnapshotInfo>,
    pub expired: Vec<Snapshot>,
    pub differences: Vec<Difference>,
    pub assignments: Vec<Assignment>,
    pub neighbours: Vec<Neighbours>,
    pub tally: Option<DifferenceTally>,
}

impl Answer {
    pub fn incomplete() -> Error {
        Error::new("the daemon's answer is incomplete. Run the command again")
    }
}

struct Asking<'a> {
    request: &'a ControlRequest,
    progress: ProgressMeter,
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
            ControlRequest::Scrub(_) => {
                format!("The scrub stopped {reached}. Run it again for a verdict")
            }
            ControlRequest::Repair { .. } => format!(
                "The repair stopped {reached}. What it has rebuilt stays, and so do the nodes that \
                 it has added. Run the command again to finish"
            ),
            ControlRequest::Migrate => format!("The move stopped {reached}."),
            _ => return Error::interrupted(),
        })
    }
}

impl Listener for Asking<'_> {
    fn hear(&mut self, event: ControlEvent) {
        match event {
            ControlEvent::Progress { done, total } => {
                self.reached = (done, total);
                self.progress.show(done, total);
            }
            ControlEvent::Status(status) => self.answer.status = Some(*status),
            ControlEvent::Verdict(verdict) => self.answer.verdict = Some(*verdict),
            ControlEvent::UnreadablePath(path) => self.answer.unreadable_paths.push(path),
            ControlEvent::Snapshot(snapshot) => self.answer.snapshots.push(snapshot),
            ControlEvent::Expired(snapshot) => self.answer.expired.push(snapshot),
            ControlEvent::Difference(difference) => self.answer.differences.push(difference),
            ControlEvent::Assignment(assignment) => self.answer.assignments.push(assignment),
            ControlEvent::Neighbours(neighbours) => self.answer.neighbours.push(neighbours),
            ControlEvent::Tally(tally) => self.answer.tally = Some(tally),
            ControlEvent::Warning(warning) => output::warning(warning),
            ControlEvent::Held => {}
        }
    }

    fn wants_to_stop(&self) -> bool {
        self.request.can_stop() && self.progress.is_interrupted()
    }
}
