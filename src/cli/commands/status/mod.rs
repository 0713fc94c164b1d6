//! `secfs status`

mod prometheus;
mod screen;

use std::path::{Path, PathBuf};

use crate::base::text;
use crate::cli::exit::{self, Exit};
use crate::cli::report::{Naming, StatusReport, json};
use crate::cli::terminal::{output, page};
use crate::cli::volume::VolumeArgument;
use crate::volume::{Book, Error, Location, Result, table};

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
    let words = without_argument(arguments.json || arguments.prometheus)?;
    let mut worst = 0;
    for (index, word) in words.into_iter().enumerate() {
        if index > 0 {
            output::line(format_args!("\n{}\n", "-".repeat(page::columns())))?;
        }
        worst = worst.max(exit::code(show(&arguments, &[word])));
    }
    Ok(Exit(worst))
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
    Ok(Exit::UNREADABLE)
}

/// A word for each volume that `secfs status` alone is about. A named one that is not mounted may
/// be on disks that sleep, or need a passphrase, so it is looked at only if nothing is mounted.
fn without_argument(only_one: bool) -> Result<Vec<PathBuf>> {
    if let Ok(here) = Location::find_directory(Path::new("."))
        && let Some(mount) = table::secfs_around(here.real())?
    {
        return Ok(vec![mount.point]);
    }
    let mut words = mounted()?;
    if words.is_empty() {
        words = Book::of_this_user().names()?.iter().map(|name| name.to_string().into()).collect();
    }
    match words.len() {
        0 => Err(Error::usage(
            "you have no volume that is mounted or has a name. Give the directories of one",
        )),
        2.. if only_one => Err(Error::usage(format!(
            "this format is for one volume. Add one of: {}",
            text::quote_paths(words)
        ))),
        _ => Ok(words),
    }
}

/// One mount point of each mount whose daemon this user may ask.
fn mounted() -> Result<Vec<PathBuf>> {
    let user = rustix::process::geteuid();
    let mut mounts = table::entries()?;
    mounts.retain(|it| it.is_secfs() && (user.is_root() || it.owner == Some(user.as_raw())));
    let mut devices = std::collections::BTreeSet::new();
    mounts.retain(|mount| devices.insert(mount.device.clone()));
    Ok(mounts.into_iter().map(|mount| mount.point).collect())
}
