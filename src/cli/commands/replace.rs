//! `secfs replace`

use std::path::{Path, PathBuf};

use crate::base::text;
use crate::cli::exit::Exit;
use crate::cli::terminal::output;
use crate::cli::volume::{RebuildFlags, nodes};
use crate::volume::control::{ControlRequest, NewNode};
use crate::volume::{Error, Location, NodeState, NodeStatus, Result, Status, paths};

#[derive(clap::Args)]
#[command(
    after_help = "NEW may also be a directory that `secfs status` will not write to without \
    your word that it is the node OLD."
)]
pub struct ReplaceArguments {
    /// The node, by its directory or its id
    #[arg(value_name = "OLD")]
    old: PathBuf,
    /// A new or empty directory
    #[arg(value_name = "NEW")]
    new: PathBuf,
    #[command(flatten)]
    common: RebuildFlags,
}

pub fn run(arguments: ReplaceArguments) -> Result<Exit> {
    let new = [Location::find(&arguments.new)?];
    arguments.common.run(&new, |volume| {
        let status = volume.status()?;
        let node = node_to_replace(&arguments.old, &new[0], &status)?;
        let request =
            ControlRequest::PlanReplacement(NewNode { node: node.id, location: new[0].clone() });
        let outcome = arguments.common.rebuild(volume, &status, &new, &request)?;
        let has_moved = paths::from_bytes(&node.path) != new[0].given();
        let mut after = outcome.verdict.status.nodes.iter();
        let is_whole = after.any(|it| it.id == node.id && it.state == NodeState::Healthy);
        if has_moved && is_whole && node.state != NodeState::Missing {
            output::note(format_args!(
                "{} is no longer used. It still holds the node's shares, so wipe it",
                text::escape(&node.path)
            ));
        }
        Ok(outcome)
    })
}

/// The node that `old` names, unless there is nothing to replace.
fn node_to_replace<'a>(old: &Path, new: &Location, status: &'a Status) -> Result<&'a NodeStatus> {
    let named = nodes::named(old, status);
    let Some(there) = nodes::present_at(new, status)? else { return named };
    let old = Location::find(old)?;
    // After an earlier run, the old directory is no node any more.
    let was_at_old = there.earlier_paths.iter().any(|it| paths::from_bytes(it) == old.given());
    let (old_name, new_name) = (text::path(old.given()), text::path(new.given()));
    match named {
        Ok(_) if old.is(new) && there.state == NodeState::Healthy => Err(Error::new(format!(
            "OLD and NEW are both {new_name}, a healthy node, so nothing was done. NEW must be a \
             new or empty directory"
        ))),
        Ok(node) => Ok(node),
        Err(_) if was_at_old => Ok(there),
        Err(_) => Err(Error::new(format!(
            "{new_name} is a node of this volume and {old_name} is not, so nothing was done. Give \
             the node first, and then its new directory"
        ))),
    }
}
