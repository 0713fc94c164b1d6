//! What makes a directory fit to be a mount point.

use std::io::ErrorKind;
use std::time::Duration;

use rustix::io::Errno;

use super::syscalls;
use crate::base::text;
use crate::volume::{Context, Error, Location, Opening, Result, paths, table};

const DEADLINE: Duration = Duration::from_secs(10);

/// Checks `point`, after clearing what a killed daemon left there. It must lie apart from the nodes.
pub fn prepare(opening: &Opening, point: &Location) -> Result<()> {
    while clear_if_dead(point)? {}
    let refuse = |problem: &str| {
        Err(Error::new(format!("the mount point {} {problem}", text::path(point.given()))))
    };
    if table::secfs_at(point.real())?.is_some() {
        return refuse("already mounts a volume. Unmount it first, or choose another directory");
    }
    let path = point.real().to_owned();
    match paths::within(DEADLINE, move || path.metadata()) {
        None => return refuse("does not answer. Check the file system that holds it"),
        Some(Err(error)) if error.kind() == ErrorKind::NotFound => {
            return refuse("does not exist. Create it with mkdir");
        }
        Some(Err(error)) => return Err(error).at("use the mount point", point.given()),
        Some(Ok(found)) if !found.is_dir() => return refuse("is not a directory. Choose one"),
        Some(Ok(_)) => {}
    }
    // Nodes that were not listed count too: a forgotten mount point makes the last node one.
    match point.real().ancestors().position(|path| opening.is_node(path)) {
        Some(0) => refuse("is a node. Name an empty directory after the nodes"),
        Some(_) => refuse("lies inside a node. Keep the mount point and the nodes apart"),
        None => Ok(()),
    }
}

/// A warning, if a mount on `point` would hide files.
pub fn hiding(point: &Location) -> Option<String> {
    if table::secfs_at(point.real()).ok()?.is_some() {
        return None;
    }
    let path = point.real().to_owned();
    let first = paths::within(DEADLINE, move || path.read_dir().ok()?.next()?.ok())??;
    Some(format!(
        "the mount point {} is not empty: it holds {}. What is in it is not part of the volume, \
         and is hidden until you unmount",
        text::path(point.given()),
        text::path(first.file_name().as_ref())
    ))
}

/// Unmounts a secfs volume at `point` whose daemon has gone. Tells whether there was one.
pub fn clear_if_dead(point: &Location) -> Result<bool> {
    if table::secfs_at(point.real())?.is_none() {
        return Ok(false);
    }
    let path = point.real().to_owned();
    // Unlike stat, statfs is never answered from the kernel's cache.
    let answer = paths::within(DEADLINE, move || rustix::fs::statfs(&path).err()).flatten();
    let dead = matches!(answer, Some(Errno::NOTCONN | Errno::CONNABORTED));
    if dead {
        syscalls::detach(point.real(), true)?;
    }
    Ok(dead)
}
