//! The names in a folder, within a bound on memory.

use std::io;
use std::os::fd::OwnedFd;

use crate::node::backend::{Entry, ListingBound};

/// Sorted by name, and without sizes. It calls `progress` for each.
pub fn names_in(
    folder: OwnedFd,
    mut bound: ListingBound,
    progress: &dyn Fn(),
) -> io::Result<Vec<Entry>> {
    let mut entries = Vec::new();
    for entry in rustix::fs::Dir::new(folder)? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        if name == "." || name == ".." {
            continue;
        }
        bound.add(name.capacity())?;
        entries.push(Entry { name, size: 0 });
        progress();
    }
    entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
    Ok(entries)
}
