//! Which volumes `secfs status` alone is about.

use std::path::{Path, PathBuf};

use crate::base::text;
use crate::volume::{Book, Error, Location, Result, table};

/// A word for each. A named volume that is not mounted may be on disks that sleep, or need a
/// passphrase, so it is looked at only if nothing is mounted.
pub fn without_argument(only_one: bool) -> Result<Vec<PathBuf>> {
    if let Ok(here) = Location::find_directory(Path::new("."))
        && let Some(mount) = table::secfs_around(here.real())?
    {
        return Ok(vec![mount.point]);
    }
    let mut words = mounted()?;
    if words.is_empty() {
        words = Book::of_this_user().names()?.iter().map(|name| name.to_string().into()).collect();
    }
    match words.len() {
        0 => Err(Error::usage(
            "you have no volume that is mounted or has a name. Give the directories of one",
        )),
        2.. if only_one => Err(Error::usage(format!(
            "this format is for one volume. Add one of: {}",
            text::quote_paths(words)
        ))),
        _ => Ok(words),
    }
}

/// One mount point of each mount whose daemon this user may ask.
fn mounted() -> Result<Vec<PathBuf>> {
    let user = rustix::process::geteuid();
    let mut mounts = table::entries()?;
    mounts.retain(|it| it.is_secfs() && (user.is_root() || it.owner == Some(user.as_raw())));
    let mut devices = std::collections::BTreeSet::new();
    mounts.retain(|mount| devices.insert(mount.device.clone()));
    Ok(mounts.into_iter().map(|mount| mount.point).collect())
}
