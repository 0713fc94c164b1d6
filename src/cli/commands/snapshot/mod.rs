//! `secfs snapshot`

mod diff;
mod list;
mod named;
mod prune;
mod rollback;

use crate::base::text;
use crate::cli::flags::Entropy;
use crate::cli::terminal::output;
use crate::cli::volume::open::Access;
use crate::volume::Result;
use crate::volume::control::Request;
use named::Named;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Keep the tree as it is now, under .snapshots/NAME in the mount
    Create(Change),
    /// Show each snapshot's date, and the space that deleting it would free
    List(list::Arguments),
    /// Delete a snapshot, and give its space back
    Delete(Change),
    /// Show the paths that were added, removed, changed and renamed since a snapshot
    Diff(diff::Arguments),
    /// Make all files what they are in a snapshot. Later snapshots stay
    Rollback(rollback::Arguments),
    /// Delete the snapshots that none of the --keep flags keeps
    Prune(prune::Arguments),
}

#[derive(clap::Args)]
pub struct Change {
    #[command(flatten)]
    entropy: Entropy,
    #[command(flatten)]
    snapshot: Named,
}

impl Change {
    fn make(self, request: fn(Vec<u8>) -> Request, done: &str) -> Result<()> {
        let (name, volume) = self.snapshot.split()?;
        let access = Access::Write { entropy: &self.entropy, joining: &[] };
        volume.with(access, |volume| volume.ask(&request(name.clone()), ""))?;
        output::line(format_args!("{done} .snapshots/{}", text::escape(&name)))
    }
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Create(change) => change.make(|name| Request::CreateSnapshot { name }, "Created"),
        Command::Delete(change) => change.make(|name| Request::DeleteSnapshot { name }, "Deleted"),
        Command::List(arguments) => list::run(arguments),
        Command::Diff(arguments) => diff::run(arguments),
        Command::Rollback(arguments) => rollback::run(arguments),
        Command::Prune(arguments) => prune::run(arguments),
    }
}
