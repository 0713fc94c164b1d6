//! Holds `Filesystem::diff` against a comparison of every file.

use std::ops::ControlFlow;

use super::{Listing, Observed};
use crate::fs::{Difference, Filesystem};

/// Every listed path must exist, and whatever differs outside a rename must be listed.
pub fn check(filesystem: &Filesystem, listing: &Listing, snapshot: &[u8]) -> Result<(), String> {
    let text = |path: &[u8]| String::from_utf8(path.to_vec()).unwrap();
    let prefix = format!(".snapshots/{}/", text(snapshot));
    let old = |path: &str| listing.get(&format!("{prefix}{path}"));
    let mut differences = Vec::new();
    let note = |difference| {
        differences.push(difference);
        ControlFlow::Continue(())
    };
    let _whole = filesystem.diff(snapshot, None, note).map_err(|error| error.to_string())?;
    let mut renamed = Vec::new();
    for difference in &differences {
        let path = text(difference.path());
        let exists = match difference {
            Difference::Removed(_) => old(&path).is_some(),
            Difference::Added(_) | Difference::Changed(_) => listing.contains_key(&path),
            Difference::Renamed { from, .. } => {
                renamed.extend([text(from), path.clone()]);
                old(&text(from)).is_some() && listing.contains_key(&path)
            }
        };
        if !exists {
            return Err(format!("{difference:?} names no file"));
        }
    }
    let paths = listing.keys().map(|path| path.strip_prefix(&prefix).unwrap_or(path));
    for path in paths.filter(|path| !path.is_empty() && !path.starts_with(".snapshots")) {
        let is_moved = renamed.iter().any(|it| format!("{path}/").starts_with(&format!("{it}/")));
        let is_listed = differences.iter().any(|it| it.path() == path.as_bytes());
        if !is_moved && !is_listed && old(path).map(shown) != listing.get(path).map(shown) {
            return Err(format!("{path} differs from {prefix}, but is not in {differences:?}"));
        }
    }
    Ok(())
}

fn shown(file: &Observed) -> impl PartialEq {
    (file.kind, file.permissions, file.owner, file.size, &file.data, &file.xattrs)
}
