//! `secfs scrub`

use crate::cli::exit::Exit;
use crate::cli::volume::open::{Access, Volume};
use crate::cli::volume::verdict::{Outcome, ReportFlags, report};
use crate::volume::control::Request;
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
        Request::Scrub(if restart { ScrubStart::Beginning } else { ScrubStart::Bookmark });
    let work = |volume: &Volume| Outcome::of(volume, &request, "scrubbing");
    report(common.volume.with(Access::Read, work), common.json)
}
