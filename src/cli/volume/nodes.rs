//! Matches directories that the user names with the nodes of a volume.

use std::path::Path;

use crate::base::text;
use crate::cli::terminal::output;
use crate::volume::{Error, Location, NodeState, NodeStatus, Result, Status, paths};

/// The nodes of `status`, each with where it is or was.
pub fn locate(status: &Status) -> Result<Vec<(&NodeStatus, Location)>> {
    let nodes = status.nodes.iter().filter(|node| !node.path.is_empty());
    let locations = Location::find_all(nodes.clone().map(|node| paths::from_bytes(&node.path)))?;
    Ok(nodes.zip(locations).collect())
}

/// The node that `word` names: by its id, by where it is, or by where it was.
pub fn named<'a>(word: &Path, status: &'a Status) -> Result<&'a NodeStatus> {
    let by_id = status.nodes.iter().find(|node| word.as_os_str() == &*node.id.to_string());
    let location = Location::find(word)?;
    let here = locate(status)?.into_iter().filter(|(_, known)| known.is(&location));
    // A lost node's last path may since have gone to another node, or to one that only says it is.
    let by_path = here
        .map(|(node, _)| node)
        .min_by_key(|node| (node.quarantine().is_some(), node.state == NodeState::Missing));
    let by_last_path =
        || status.nodes.iter().find(|it| paths::from_bytes(&it.last_path) == location.given());
    by_id.or(by_path).or_else(by_last_path).ok_or_else(|| {
        Error::new(format!(
            "{} is not a node of this volume. `secfs status` lists the nodes",
            text::path(word)
        ))
    })
}

/// The node that is at `location` beyond doubt.
pub fn present_at<'a>(location: &Location, status: &'a Status) -> Result<Option<&'a NodeStatus>> {
    let is_present = |node: &NodeStatus| {
        !matches!(node.state, NodeState::Missing | NodeState::Forked) && node.quarantine().is_none()
    };
    let mut nodes = locate(status)?.into_iter();
    Ok(nodes.find(|(node, known)| is_present(node) && known.is(location)).map(|(node, _)| node))
}

/// Leaves out the `locations` that an earlier run has made into nodes, so that it can be repeated.
pub fn not_yet_nodes(locations: &[Location], status: &Status) -> Result<Vec<Location>> {
    let mut new = Vec::new();
    for location in locations {
        if present_at(location, status)?.is_some() {
            let path = text::path(location.given());
            output::note(format_args!("{path} is already a node of the volume"));
        } else {
            new.push(location.clone());
        }
    }
    Ok(new)
}
