//! What a person may have meant by a directory that is no node.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::paths::{self, Location};
use crate::base::text;
use crate::store::is_header_name;

const DEADLINE: Duration = Duration::from_secs(2);
/// So many entries of a directory are looked at.
const MOST_ENTRIES: usize = 256;

fn entries(directory: &Path) -> impl Iterator<Item = std::fs::DirEntry> {
    directory.read_dir().into_iter().flatten().flatten().take(MOST_ENTRIES)
}

fn has_header(directory: &Path) -> bool {
    entries(directory).any(|entry| entry.file_name().to_str().is_some_and(is_header_name))
}

/// By the names in it alone.
pub fn looks_like_node(location: &Location) -> bool {
    let path = location.given().to_owned();
    !location.is_url() && paths::within(DEADLINE, move || has_header(&path)).unwrap_or(false)
}

/// A sentence and the list to give, if some of `locations` are the parents of nodes.
pub fn on_parents(locations: &[Location]) -> Option<String> {
    let locations = locations.to_vec();
    let search = move || {
        let mut meant = Vec::new();
        let mut is_any_parent = false;
        for location in &locations {
            let below = nodes_below(location);
            is_any_parent |= !below.is_empty();
            meant.extend(if below.is_empty() { vec![location.given().to_owned()] } else { below });
        }
        is_any_parent.then_some(meant)
    };
    let meant = paths::within(DEADLINE, search)??;
    let words = text::quote_paths(meant);
    Some(format!("There are nodes just below, one folder down. Give these:\n  {words}"))
}

fn nodes_below(location: &Location) -> Vec<PathBuf> {
    if location.is_url() || has_header(location.given()) {
        return Vec::new();
    }
    let children = entries(location.given()).map(|entry| entry.path());
    let mut nodes: Vec<PathBuf> = children.filter(|child| has_header(child)).collect();
    nodes.sort();
    nodes
}
