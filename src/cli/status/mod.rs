//! `secfs status`

mod advice;
mod json;
mod prometheus;
mod screen;

pub use advice::{command_for, next_step, summary};

use super::exit::Exit;
use super::output;
use super::volume::{Naming, VolumeArgument, design_of};
use crate::code::Design;
use crate::volume::{Error, ErrorKind, Health, NodeState, Result, Status};

#[derive(clap::Args)]
pub struct Arguments {
    /// Print JSON
    #[arg(long, conflicts_with = "prometheus")]
    json: bool,
    /// Print metrics in Prometheus's text format
    #[arg(long)]
    prometheus: bool,
    #[command(flatten)]
    volume: VolumeArgument,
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
    let report = match arguments.volume.status() {
        Ok((status, naming)) => Report::new(status, naming, None)?,
        Err(error) if error.is_unreadable() => {
            output::error(&error);
            match arguments.volume.survey() {
                Some(status) => Report::new(status, Naming::Directories, Some(error))?,
                None => return nothing_known(&arguments, &error.message),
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

pub fn health_name(health: Health) -> &'static str {
    match health {
        Health::Healthy => "healthy",
        Health::Degraded => "degraded",
        Health::Failed => "failed",
    }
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
