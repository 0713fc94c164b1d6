//! `secfs repair`

use std::path::PathBuf;

use crate::cli::exit::Exit;
use crate::cli::placement;
use crate::cli::terminal::output;
use crate::cli::volume::rebuild::rebuild;
use crate::cli::volume::{RebuildFlags, nodes};
use crate::volume::control::ControlRequest;
use crate::volume::{Location, Result};

#[derive(clap::Args)]
pub struct RepairArguments {
    /// A new or empty directory in which to rebuild a lost node; once for each
    #[arg(long, value_name = "NEWDIR")]
    onto: Vec<PathBuf>,
    #[command(flatten)]
    common: RebuildFlags,
}

pub fn run(arguments: RepairArguments) -> Result<Exit> {
    let onto = Location::find_all(&arguments.onto)?;
    arguments.common.run(&onto, |volume| {
        let status = volume.status()?;
        let onto = nodes::not_yet_nodes(&onto, &status)?;
        placement::of_new_nodes(&onto, Some(&status)).iter().for_each(output::warning);
        let plan = volume.ask(&ControlRequest::PlanRebuild { onto: onto.clone() }, "")?.assignments;
        // The first release asked nothing here, so a script goes on after the warning.
        let replacements = arguments.common.agree(&onto, &plan, true)?;
        rebuild(volume, &status, replacements, &plan)
    })
}
