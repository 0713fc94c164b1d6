//! `secfs snapshot`

mod diff;
mod list;
mod named;
mod prune;
mod rollback;

use crate::base::text;
use crate::cli::flags::EntropyFlag;
use crate::cli::terminal::output;
use crate::cli::volume::{OpenMode, ReportFlags};
use crate::volume::Result;
use crate::volume::control::ControlRequest;
use named::NamedSnapshot;

#[derive(clap::Subcommand)]
pub enum SnapshotCommand {
    /// Keep the tree as it is now, under .snapshots/NAME in the mount
    Create(SnapshotChange),
    /// Show each snapshot's date, and the space that deleting it would free
    List(ReportFlags),
    /// Delete a snapshot, and give its space back
    Delete(SnapshotChange),
    /// Show the paths that were added, removed, changed and renamed since a snapshot
    Diff(diff::SnapshotDiffArguments),
    /// Make all files what they are in a snapshot. Later snapshots stay
    Rollback(rollback::SnapshotRollbackArguments),
    /// Delete the snapshots that none of the --keep flags keeps
    Prune(prune::SnapshotPruneArguments),
}

#[derive(clap::Args)]
pub struct SnapshotChange {
    #[command(flatten)]
    entropy: EntropyFlag,
    #[command(flatten)]
    snapshot: NamedSnapshot,
}

impl SnapshotChange {
    fn make(self, request: fn(Vec<u8>) -> ControlRequest, done: &str) -> Result<()> {
        let (name, volume) = self.snapshot.split()?;
        let mode = OpenMode::Write { entropy: &self.entropy, joining: &[] };
        volume.with(mode, |volume| volume.ask(&request(name.clone())))?;
        output::line(format_args!("{done} .snapshots/{}", text::escape(&name)))
    }
}

pub fn run(command: SnapshotCommand) -> Result<()> {
    match command {
        SnapshotCommand::Create(change) => {
            change.make(|name| ControlRequest::CreateSnapshot { name }, "Created")
        }
        SnapshotCommand::Delete(change) => {
            change.make(|name| ControlRequest::DeleteSnapshot { name }, "Deleted")
        }
        SnapshotCommand::List(arguments) => list::run(arguments),
        SnapshotCommand::Diff(arguments) => diff::run(arguments),
        SnapshotCommand::Rollback(arguments) => rollback::run(arguments),
        SnapshotCommand::Prune(arguments) => prune::run(arguments),
    }
}
