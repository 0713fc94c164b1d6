//! `secfs rewind`

use std::path::PathBuf;

use serde_json::json;

use crate::cli::exit::{self, Exit};
use crate::cli::flags::EntropyFlag;
use crate::cli::report::{Naming, next_step};
use crate::cli::terminal::{confirm, output, page, progress};
use crate::cli::volume::{open, target};
use crate::volume::{Opening, Result, Rewind, StoredState, VolumeOptions};

#[derive(clap::Args)]
pub struct RewindArguments {
    /// Only list the states that these nodes can open, newest first
    #[arg(long, conflicts_with_all = ["to", "yes"])]
    list: bool,
    /// Print the list as JSON
    #[arg(long, requires = "list")]
    json: bool,
    /// The state to go back to, by its number in the list [default: the newest]
    #[arg(long, value_name = "STATE")]
    to: Option<u64>,
    /// Give up the later changes without asking
    #[arg(long)]
    yes: bool,
    #[command(flatten)]
    entropy: EntropyFlag,
    /// The volume's directories
    #[arg(value_name = "DIR", required = true)]
    directories: Vec<PathBuf>,
}

pub fn run(arguments: RewindArguments) -> Result<Exit> {
    let directories = target::directories(&arguments.directories)?;
    let opening = open::opening(&directories, VolumeOptions::writing(arguments.entropy.source()))?;
    let outcome = match arguments.list {
        true => list(&opening, arguments.json),
        false => arguments.rewind(opening),
    };
    outcome.map(|()| Exit::DONE).or_else(|error| exit::unreadable(error, arguments.json))
}

fn list(opening: &Opening, json: bool) -> Result<()> {
    let mut states = Vec::new();
    for serial in opening.stored_states()? {
        // A daemon may have deleted it since.
        match opening.look_at(Some(Rewind::To(serial))) {
            Ok(state) => states.push(state),
            Err(error) => output::warning(error),
        }
    }
    if json {
        let entry = |it: &StoredState| json!({"state": it.id.serial, "time": it.id.time, "unreadable_files": it.unreadable_files, "removes_passphrase": it.lacks_passphrase});
        return output::json(&json!({"states": states.iter().map(entry).collect::<Vec<_>>()}));
    }
    let mut rows = page::heading(["STATE", "TIME", "UNREADABLE FILES"]);
    for state in &states {
        let time = state.date().unwrap_or("not recorded".into());
        rows.push(vec![state.id.serial.to_string(), time, state.unreadable_files.to_string()]);
    }
    output::line(page::table(&rows))?;
    states.retain(|state| state.lacks_passphrase);
    let numbers: Vec<String> = states.iter().map(|state| state.id.serial.to_string()).collect();
    if !numbers.is_empty() {
        let numbers = numbers.join(", ");
        output::line(format_args!("A rewind to one of these takes the passphrase off: {numbers}"))?;
    }
    Ok(())
}

impl RewindArguments {
    fn rewind(&self, opening: Opening) -> Result<()> {
        let lock = opening.lock_alone()?;
        let state = opening.look_at(Some(self.to.map_or(Rewind::Newest, Rewind::To)));
        let (current, state) = (opening.current_state()?, state?);
        let is_no_gain =
            |it: &StoredState| it.id == state.id && it.unreadable_files <= state.unreadable_files;
        // The newest state is older than the current one only if a writer has just made that.
        let is_newer = |it: &StoredState| self.to.is_none() && it.id.serial > state.id.serial;
        if let Some(current) = current.filter(|it| is_no_gain(it) || is_newer(it)) {
            return output::line(format_args!("Nothing to do: the volume is at {current}."));
        }
        output::line(format_args!("This goes back to {state}."))?;
        if let Some(current) = current.filter(|current| current.id != state.id) {
            output::line(format_args!("The volume opens as it is, at {current}."))?;
        }
        let loss = "Every later change is given up for good, also on nodes that are absent now.";
        output::line(loss)?;
        if state.lacks_passphrase {
            output::warning(
                "this takes the passphrase off: whoever has enough nodes can then read the volume. \
                 `secfs passphrase set` gives it one again, with a new recovery key",
            );
        }
        confirm::require(self.yes, "`secfs extract --rewind` would give up nothing.")?;

        progress::begin_change()?;
        let status = opening.rewind(lock, &state)?;
        output::line("That is the current state now.")?;
        next_step(&status, &Naming::Directories).map_or(Ok(()), |it| output::line(it.for_screen()))
    }
}
