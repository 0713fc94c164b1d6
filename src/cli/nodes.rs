//! Matches directories that the user names with the nodes of a volume.

use super::output;
use crate::mount::Result;
use crate::mount::paths::{self, Place};
use crate::store::{NodeState, NodeStatus, Status};
use crate::text;

/// The nodes of `status`, each with where it is or was.
pub fn locate(status: &Status) -> Result<Vec<(&NodeStatus, Place)>> {
    let path = |node: &NodeStatus| paths::from_bytes(&node.path).to_owned();
    let nodes: Vec<_> = status.nodes.iter().filter(|node| !node.path.is_empty()).collect();
    let places = Place::find_all(&nodes.iter().map(|node| path(node)).collect::<Vec<_>>())?;
    Ok(nodes.into_iter().zip(places).collect())
}

/// Leaves out the `places` that an earlier run has made into nodes, so that it can be repeated.
pub fn not_yet_nodes(places: &[Place], status: &Status) -> Result<Vec<Place>> {
    if places.is_empty() {
        return Ok(Vec::new());
    }
    let mut present = locate(status)?;
    present.retain(|(node, _)| !matches!(node.state, NodeState::Missing | NodeState::Forked));
    let (nodes, new): (Vec<_>, _) =
        places.iter().cloned().partition(|new| present.iter().any(|(_, place)| place.is(new)));
    for node in nodes {
        output::note(format_args!("{} is already a node of the volume", text::path(node.given())));
    }
    Ok(new)
}
