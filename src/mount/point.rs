//! What makes a directory fit to be a mount point.

use std::io::ErrorKind;
use std::time::Duration;

use rustix::io::Errno;

use super::error::{Context, Error, Result};
use super::paths::{self, Place};
use super::{calls, table};
use crate::store::{self, Env, Site};
use crate::text;

const DEADLINE: Duration = Duration::from_secs(10);

/// Refuses a mount point that overlaps a node: the daemon would wait on itself, or hide the node.
pub fn check_apart(point: &Place, directories: &[Place]) -> Result<()> {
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

/// Checks `point`, after clearing what a killed daemon left there. Call `check_apart` first.
pub fn prepare(env: &Env, point: &Place) -> Result<()> {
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
    let is_node =
        |path: &std::path::Path| store::identify(env, &[Site::directory(path.to_owned())]).is_ok();
    match point.real().ancestors().position(is_node) {
        Some(0) => refuse("is a node. Name an empty directory after the nodes"),
        Some(_) => refuse("lies inside a node. Keep the mount point and the nodes apart"),
        None => Ok(()),
    }
}

/// Unmounts a secfs volume at `point` whose daemon has gone. Tells whether there was one.
pub fn clear_if_dead(point: &Place) -> Result<bool> {
    if table::secfs_at(point.real())?.is_none() {
        return Ok(false);
    }
    let path = point.real().to_owned();
    // Unlike stat, statfs is never answered from the kernel's cache.
    let answer = paths::within(DEADLINE, move || rustix::fs::statfs(&path).err()).flatten();
    let dead = matches!(answer, Some(Errno::NOTCONN | Errno::CONNABORTED));
    if dead {
        calls::detach(point.real(), true)?;
    }
    Ok(dead)
}
