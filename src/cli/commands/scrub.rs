//! `secfs scrub`

use crate::cli::exit::Exit;
use crate::cli::volume::{OpenMode, ReportFlags, ScrubOutcome};
use crate::volume::control::ControlRequest;
use crate::volume::{Result, ScrubStart};

#[derive(clap::Args)]
pub struct ScrubArguments {
    /// Start from the beginning, even if an interrupted scrub could go on
    #[arg(long)]
    restart: bool,
    #[command(flatten)]
    common: ReportFlags,
}

pub fn run(ScrubArguments { restart, common }: ScrubArguments) -> Result<Exit> {
    let request =
        ControlRequest::Scrub(if restart { ScrubStart::Beginning } else { ScrubStart::Bookmark });
    common.run(OpenMode::Read, |volume| ScrubOutcome::of(volume, &request, "scrubbing"))
}
