//! `NAME VOLUME`, the arguments that name one snapshot.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use crate::base::text;
use crate::cli::volume::{Answer, Nodes, Volume, VolumeArgument, VolumeTarget, opening};
use crate::volume::control::ControlRequest;
use crate::volume::files::Snapshot;
use crate::volume::{Error, Location, Result, VolumeOptions, hints};

#[derive(clap::Args)]
pub struct NamedSnapshot {
    /// The snapshot's name: up to 255 bytes, without a slash
    name: OsString,
    #[command(flatten)]
    argument: VolumeArgument,
}

impl NamedSnapshot {
    /// Refuses a name that is really the first of the nodes.
    pub fn split(self) -> Result<(Vec<u8>, VolumeArgument)> {
        if self.is_name_forgotten() {
            return Err(Error::usage(format!(
                "{} is a node, so the snapshot's name seems to be missing. Put it before the nodes",
                text::path(Path::new(&self.name))
            )));
        }
        Ok((self.name.into_vec(), self.argument))
    }

    fn is_name_forgotten(&self) -> bool {
        let Ok(first) = Location::find(Path::new(&self.name)) else { return false };
        if !first.is_url() && !hints::looks_like_node(&first) {
            return false;
        }
        let volume_in =
            |nodes: &Nodes| opening(nodes, VolumeOptions::read_only()).ok()?.identify().ok();
        match VolumeTarget::of(&self.argument.volume) {
            Ok(VolumeTarget::Nodes(others))
                if others.named.is_none() && !first.is_among(&others) =>
            {
                volume_in(&vec![first].into()).is_some_and(|id| volume_in(&others) == Some(id))
            }
            Ok(_) => false,
            // One more node, which is no volume by itself.
            Err(_) => true,
        }
    }
}

/// The snapshot that is called `name`, or an error that names it.
pub fn find(volume: &Volume, name: &[u8]) -> Result<Snapshot> {
    let Answer { snapshots, .. } = volume.ask(&ControlRequest::ListSnapshots)?;
    snapshots.into_iter().map(|info| info.snapshot).find(|it| it.name == name).ok_or_else(|| {
        Error::new(format!(
            "there is no snapshot {}. `secfs snapshot list` shows the names",
            text::quote(name)
        ))
    })
}
