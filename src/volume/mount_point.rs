//! What a volume must know of the place where it is mounted.

use std::path::{Path, PathBuf};

use super::error::{Error, Result};
use super::paths::Location;
use crate::base::text;

/// A mount that this process serves.
pub trait MountPoint: Send + Sync {
    /// Where it was mounted.
    fn path(&self) -> &Path;
    /// Its device, as in the table of mounts.
    fn device(&self) -> &str;
    /// False from the moment that the last unmount has returned.
    fn is_connected(&self) -> bool;
    /// Where the volume can be reached now. It may have been moved, bound elsewhere or covered.
    fn reachable_at(&self) -> Result<Vec<PathBuf>>;
    /// Returns when the filesystem has received all that was stored through mappings before the call.
    fn write_back(&self);
    /// Rolls the filesystem back to a snapshot, and returns when programs see that.
    fn roll_back(&self, snapshot: &[u8]) -> Result<()>;
}

/// Refuses a mount point that overlaps a node: the daemon would wait on itself, or hide the node.
pub fn check_apart(point: &Location, directories: &[Location]) -> Result<()> {
    for directory in directories {
        let relation = match (point.lies_in(directory), directory.lies_in(point)) {
            (true, true) => "is",
            (true, false) => "lies inside",
            (false, true) => "holds",
            (false, false) => continue,
        };
        return Err(Error::new(format!(
            "the mount point {} {relation} the node {}. Keep the mount point and the nodes apart",
            text::path(point.given()),
            text::path(directory.given()),
        )));
    }
    Ok(())
}
