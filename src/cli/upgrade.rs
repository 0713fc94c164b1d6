//! `secfs upgrade`

use super::exit::Exit;
use super::output;
use super::volume::{Access, Entropy, VolumeArgument};
use crate::volume::Result;
use crate::volume::control::Request;

#[derive(clap::Args)]
#[command(after_help = "It cannot be undone. No file data is rewritten.")]
pub struct Arguments {
    #[command(flatten)]
    entropy: Entropy,
    #[command(flatten)]
    volume: VolumeArgument,
}

pub fn run(arguments: Arguments) -> Result<Exit> {
    let access = Access::Write { entropy: &arguments.entropy, joining: &[] };
    let added = arguments.volume.with(access, |volume| {
        let before = volume.status()?.features;
        volume.ask(&Request::Upgrade, "")?;
        let mut features = volume.status()?.features;
        features.retain(|name| !before.contains(name));
        Ok(features)
    })?;
    match added[..] {
        [] => output::line("The volume has every feature already."),
        _ => output::line(format_args!(
            "Turned on: {}. Releases that lack this now refuse the volume, and so do their copies \
             of recover.py.",
            added.join(", ")
        )),
    }?;
    Ok(Exit::Done)
}
