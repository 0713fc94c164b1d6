//! Our mounts in the kernel's table. Reading it touches no file system, so it cannot hang.

use std::path::{Path, PathBuf};

use super::error::{Context, Result};
use crate::node::MOUNT_TABLE;
pub use crate::node::Mount;

impl Mount {
    pub fn is_secfs(&self) -> bool {
        self.file_system == "fuse.secfs"
    }
}

pub fn entries() -> Result<Vec<Mount>> {
    Mount::all().at("read", Path::new(MOUNT_TABLE))
}

/// The uppermost mount at `point`, if it is a secfs volume.
pub fn secfs_at(point: &Path) -> Result<Option<Mount>> {
    Ok(entries()?.into_iter().rfind(|entry| entry.point == point).filter(Mount::is_secfs))
}

/// The mount that `path` lies in, if that is a secfs volume. The path must have no symbolic links.
pub fn secfs_around(path: &Path) -> Result<Option<Mount>> {
    let around = entries()?.into_iter().filter(|entry| path.starts_with(&entry.point));
    Ok(around.max_by_key(|entry| entry.point.components().count()).filter(Mount::is_secfs))
}

/// The mounts that lie on something in the file system `device`, each with the path of that in it.
pub fn mounts_inside(device: &str) -> Result<Vec<(PathBuf, PathBuf)>> {
    let entries = entries()?;
    let mut inside = Vec::new();
    for outer in entries.iter().filter(|entry| entry.device == device) {
        for inner in entries.iter().filter(|inner| inner.point != outer.point) {
            let below = inner.point.strip_prefix(&outer.point);
            inside.extend(below.map(|below| (inner.point.clone(), outer.root.join(below))));
        }
    }
    Ok(inside)
}
