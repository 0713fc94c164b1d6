//! `secfs status`

mod advice;
mod choice;
mod json;
mod prometheus;
mod screen;
mod space;

use std::path::PathBuf;

pub use advice::{command_for, explain_stray, next_step, signing, summary};
pub use space::{bound, capacity};

use super::exit::{self, Exit};
use super::volume::{Naming, VolumeArgument, design_of};
use super::{output, page};
use crate::code::Design;
use crate::volume::{Error, ErrorKind, NodeState, Result, Status};

#[derive(clap::Args)]
pub struct Arguments {
    /// Print JSON
    #[arg(long, conflicts_with = "prometheus")]
    json: bool,
    /// Print metrics in Prometheus's text format
    #[arg(long)]
    prometheus: bool,
    /// The volume's name, its directories, or a path in its mount [default: the volume that you are
    /// in, or else all that are mounted, or else all that are named]
    #[arg(value_name = "VOLUME")]
    volume: Vec<PathBuf>,
}

/// All that the three formats show.
struct Report {
    status: Status,
    naming: Naming,
    code: Design,
    /// The code that a reshape or refresh is leaving.
    old_code: Option<Design>,
    /// Why the volume could not be opened, in which case only its headers were read.
    error: Option<Error>,
}

impl Report {
    fn new(status: Status, naming: Naming, error: Option<Error>) -> Result<Self> {
        let old_code = status.migration.as_ref().map(|moving| design_of(&moving.old_code));
        Ok(Self {
            code: design_of(&status.code)?,
            old_code: old_code.transpose()?,
            status,
            naming,
            error,
        })
    }

    fn next_step(&self) -> Option<advice::Step> {
        match &self.error {
            Some(error) if error.kind == ErrorKind::Rewindable => {
                Some(advice::rewinding(&self.status))
            }
            _ => next_step(&self.status, &self.naming),
        }
    }

    fn upgrade(&self) -> Option<advice::Step> {
        advice::upgrading(&self.status, &self.naming).filter(|_| self.error.is_none())
    }

    fn designs(&self) -> impl Iterator<Item = &Design> {
        std::iter::once(&self.code).chain(&self.old_code)
    }

    /// Whether the secrecy of any data rests on AES.
    fn is_compact(&self) -> bool {
        self.designs().any(|design| design.compact)
    }

    /// Whether all data is under a passphrase.
    fn has_passphrase(&self) -> bool {
        self.designs().all(|design| design.passphrase)
    }

    /// The secrecy and the tolerance that hold for all data: during a reshape, the weaker of each.
    fn guarantees(&self) -> (usize, usize) {
        let old = self.old_code.as_ref().unwrap_or(&self.code);
        (self.code.t().min(old.t()), self.code.d().min(old.d()) - 1)
    }
}

pub fn run(arguments: Arguments) -> Result<Exit> {
    if !arguments.volume.is_empty() {
        return show(&arguments, &VolumeArgument::new(arguments.volume.clone()));
    }
    let words = choice::without_argument(arguments.json || arguments.prometheus)?;
    let mut worst = 0;
    for (index, word) in words.into_iter().enumerate() {
        if index > 0 {
            output::line(format_args!("\n{}\n", "-".repeat(page::columns())))?;
        }
        worst = worst.max(exit::code(show(&arguments, &VolumeArgument::new(vec![word]))));
    }
    Ok(Exit::Passed(worst))
}

/// What `--json` prints for a volume that is open.
pub fn as_json(status: Status, naming: Naming) -> Result<serde_json::Value> {
    Ok(json::render(&Report::new(status, naming, None)?))
}

fn show(arguments: &Arguments, volume: &VolumeArgument) -> Result<Exit> {
    let report = match volume.status() {
        Ok((status, naming)) => Report::new(status, naming, None)?,
        Err(error) if error.is_unreadable() => {
            output::error(&error);
            match volume.survey() {
                Some(status) => Report::new(status, Naming::Directories, Some(error))?,
                None => return nothing_known(arguments, &error.message),
            }
        }
        Err(error) => return Err(error),
    };
    if arguments.json {
        output::json(&json::render(&report))?;
    } else if arguments.prometheus {
        output::line(prometheus::render(&report))?;
    } else {
        output::line(screen::render(&report))?;
    }
    Ok(report.status.health.into())
}

fn nothing_known(arguments: &Arguments, error: &str) -> Result<Exit> {
    if arguments.json {
        output::json(&json::nothing_known(error))?;
    } else if arguments.prometheus {
        output::line(prometheus::nothing_known())?;
    } else {
        output::line("State  failed")?;
    }
    Ok(Exit::Unreadable)
}

pub fn state_name(state: NodeState) -> &'static str {
    match state {
        NodeState::Healthy => "healthy",
        NodeState::Stale => "stale",
        NodeState::Damaged => "damaged",
        NodeState::Full => "full",
        NodeState::Unwritable => "unwritable",
        NodeState::Unresponsive => "unresponsive",
        NodeState::Forked => "forked",
        NodeState::Missing => "missing",
    }
}
