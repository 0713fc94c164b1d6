//! `secfs snapshot rollback`

use super::named::{self, NamedSnapshot};
use crate::base::text;
use crate::cli::flags::EntropyFlag;
use crate::cli::terminal::{confirm, count, output};
use crate::cli::volume::{Answer, OpenMode, Volume};
use crate::volume::Result;
use crate::volume::control::ControlRequest;
use crate::volume::files::DifferenceTally;

#[derive(clap::Args)]
#[command(
    after_help = "Stop the programs that write to the volume first: they would go on with what they \
    remember. To be able to come back, create another snapshot before."
)]
pub struct SnapshotRollbackArguments {
    /// Give up the later changes without asking
    #[arg(long)]
    yes: bool,
    #[command(flatten)]
    entropy: EntropyFlag,
    #[command(flatten)]
    snapshot: NamedSnapshot,
}

pub fn run(arguments: SnapshotRollbackArguments) -> Result<()> {
    let (name, volume) = arguments.snapshot.split()?;
    let mode = match arguments.yes || confirm::is_possible() {
        true => OpenMode::Write { entropy: &arguments.entropy, joining: &[] },
        false => OpenMode::Read,
    };
    volume.with(mode, |volume| {
        output::line(consequences(volume, &name)?)?;
        let warning = "What no later snapshot holds of that is given up for good.";
        confirm::require(arguments.yes, warning)?;
        volume.ask(&ControlRequest::RollBack { name: name.clone() })
    })?;
    output::line(format_args!("Rolled back to .snapshots/{}", text::escape(&name)))
}

fn consequences(volume: &Volume, name: &[u8]) -> Result<String> {
    let snapshot = named::find(volume, name)?;
    let answer = volume.ask(&ControlRequest::PlanRollback { name: name.into() })?;
    let DifferenceTally { added, removed, changed, renamed } =
        answer.tally.ok_or_else(Answer::incomplete)?;
    Ok(format!(
        "This makes all files what they were at {}.\nSince then: {} added, {changed} changed, {removed} \
         removed and {renamed} renamed.",
        text::date(snapshot.created),
        count(added, "path"),
    ))
}
