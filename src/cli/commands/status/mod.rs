//! `secfs status`

mod choice;
mod prometheus;
mod screen;

use std::path::PathBuf;

use crate::cli::exit::{self, Exit};
use crate::cli::report::{Naming, StatusReport, json};
use crate::cli::terminal::{output, page};
use crate::cli::volume::VolumeArgument;
use crate::volume::Result;

#[derive(clap::Args)]
pub struct StatusArguments {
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

pub fn run(arguments: StatusArguments) -> Result<Exit> {
    if !arguments.volume.is_empty() {
        return show(&arguments, &arguments.volume);
    }
    let words = choice::without_argument(arguments.json || arguments.prometheus)?;
    let mut worst = 0;
    for (index, word) in words.into_iter().enumerate() {
        if index > 0 {
            output::line(format_args!("\n{}\n", "-".repeat(page::columns())))?;
        }
        worst = worst.max(exit::code(show(&arguments, &[word])));
    }
    Ok(Exit::Passed(worst))
}

fn show(arguments: &StatusArguments, words: &[PathBuf]) -> Result<Exit> {
    let volume = VolumeArgument { volume: words.to_vec() };
    let report = match volume.status() {
        Ok((status, naming)) => StatusReport::new(status, naming, None)?,
        Err(error) if error.is_unreadable() => {
            output::error(&error);
            match volume.survey() {
                Some(status) => StatusReport::new(status, Naming::Directories, Some(error))?,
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

fn nothing_known(arguments: &StatusArguments, error: &str) -> Result<Exit> {
    if arguments.json {
        output::json(&json::nothing_known(error))?;
    } else if arguments.prometheus {
        output::line(prometheus::nothing_known())?;
    } else {
        output::line("State  failed")?;
    }
    Ok(Exit::Unreadable)
}
