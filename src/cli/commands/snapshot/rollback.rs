//! `secfs snapshot rollback`

use super::named::{self, Named};
use crate::base::text;
use crate::cli::flags::Entropy;
use crate::cli::terminal::confirm;
use crate::cli::terminal::output::{self, count};
use crate::cli::volume::open::{Access, Answer, Volume};
use crate::volume::Result;
use crate::volume::control::Request;
use crate::volume::files::Tally;

#[derive(clap::Args)]
#[command(
    after_help = "Stop the programs that write to the volume first: they would go on with what they \
    remember. To be able to come back, create another snapshot before."
)]
pub struct Arguments {
    /// Give up the later changes without asking
    #[arg(long)]
    yes: bool,
    #[command(flatten)]
    entropy: Entropy,
    #[command(flatten)]
    snapshot: Named,
}

pub fn run(arguments: Arguments) -> Result<()> {
    let (name, volume) = arguments.snapshot.split()?;
    let access = match arguments.yes || confirm::is_possible() {
        true => Access::Write { entropy: &arguments.entropy, joining: &[] },
        false => Access::Read,
    };
    volume.with(access, |volume| {
        output::line(consequences(volume, &name)?)?;
        let warning = "What no later snapshot holds of that is given up for good.";
        confirm::require(arguments.yes, warning)?;
        volume.ask(&Request::RollBack { name: name.clone() }, "")
    })?;
    output::line(format_args!("Rolled back to .snapshots/{}", text::escape(&name)))
}

fn consequences(volume: &Volume, name: &[u8]) -> Result<String> {
    let snapshot = named::find(volume, name)?;
    let answer = volume.ask(&Request::PlanRollback { name: name.into() }, "")?;
    let Tally { added, removed, changed, renamed } = answer.tally.ok_or_else(Answer::incomplete)?;
    Ok(format!(
        "This makes all files what they were at {}.\nSince then: {} added, {changed} changed, {removed} \
         removed and {renamed} renamed.",
        text::date(snapshot.created),
        count(added, "path"),
    ))
}
