//! `secfs refresh`

use crate::cli::exit::Exit;
use crate::cli::flags::Entropy;
use crate::cli::report::guarantees::design_of;
use crate::cli::report::warnings;
use crate::cli::terminal::output;
use crate::cli::volume::migration;
use crate::cli::volume::open::{Access, VolumeArgument};
use crate::volume::Result;
use crate::volume::control::{NewLayout, Request};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    entropy: Entropy,
    #[command(flatten)]
    volume: VolumeArgument,
}

pub fn run(arguments: Arguments) -> Result<Exit> {
    let access = Access::Write { entropy: &arguments.entropy, joining: &[] };
    let after = arguments.volume.with(access, |volume| {
        let before = volume.status()?;
        // What an earlier run has moved may have leaked since, so it is no part of this refresh.
        migration::finish_earlier(volume, &before)?;
        let layout = NewLayout { code: before.code, ..NewLayout::default() };
        volume.ask(&Request::CheckReshape(layout.clone()), "")?;
        volume.ask(&Request::BeginReshape(layout), "")?;
        migration::migrate(volume, "refreshing")?;
        volume.status()
    })?;
    warnings::on_servers(&after, &design_of(&after.code)?.code).iter().for_each(output::warning);
    warnings::on_old_shares(&after).iter().for_each(output::warning);
    output::line(
        "Everything is shared anew, and the old shares are deleted from the nodes at hand.",
    )?;
    Ok(Exit::Done)
}
