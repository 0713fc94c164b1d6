//! `secfs repair`

use std::path::PathBuf;

use crate::cli::exit::Exit;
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
        let request = ControlRequest::PlanRebuild { onto: onto.clone() };
        arguments.common.rebuild(volume, &status, &onto, &request)
    })
}
