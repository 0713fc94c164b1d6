//! What the words of `DIR...` and `VOLUME` stand for. Nothing here opens a volume.

use std::ops::Deref;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::names;
use crate::base::text;
use crate::volume::control::ControlClient;
use crate::volume::{
    Book, Error, ErrorKind, Location, NamedVolume, Result, VolumeName, hints, paths, table,
};

const DEADLINE: Duration = Duration::from_secs(2);

pub enum VolumeTarget {
    Mount(table::Mount),
    Nodes(Nodes),
}

/// A volume's directories, with the name that they come from, if any.
pub struct Nodes {
    pub locations: Vec<Location>,
    pub named: Option<NamedVolume>,
}

impl From<Vec<Location>> for Nodes {
    fn from(locations: Vec<Location>) -> Self {
        Self { locations, named: None }
    }
}

impl Deref for Nodes {
    type Target = [Location];

    fn deref(&self) -> &[Location] {
        &self.locations
    }
}

impl Nodes {
    /// Those of the volume that is called `word`, if there is one.
    pub fn called(word: &Path) -> Result<Option<Self>> {
        let Some(name) = VolumeName::of(&paths::tidied(word)) else { return Ok(None) };
        let Some(entry) = Book::of_this_user().get(&name)? else { return Ok(None) };
        let named = Some(NamedVolume { name, volume: entry.volume });
        Ok(Some(Self { locations: Location::find_all(&entry.nodes)?, named }))
    }
}

impl VolumeTarget {
    /// A lone word is, in this order: a mount point, a name, a list, or a path in a mount.
    pub fn of(words: &[PathBuf]) -> Result<Self> {
        let [word] = words else { return Ok(Self::Nodes(Location::find_all(words)?.into())) };
        let location = Location::find_directory(word)?;
        if let Some(mount) = table::secfs_at(location.real())? {
            return Ok(Self::Mount(mount));
        }
        if let Some(nodes) = Nodes::called(word)? {
            return Ok(Self::Nodes(nodes));
        }
        let around = mount_around(&location)?;
        if !word.as_os_str().as_bytes().contains(&b':') {
            return around.map(Self::Mount).ok_or_else(|| no_volume(word, &location));
        }
        match (Location::find_listed(word), around) {
            (Ok(list), Some(_)) if list.iter().any(hints::looks_like_node) => {
                Ok(Self::Nodes(list.into()))
            }
            (_, Some(mount)) => Ok(Self::Mount(mount)),
            (list, None) => Ok(Self::Nodes(list?.into())),
        }
    }
}

/// The mount that holds `location`, if that exists. A mistyped name is no path in the current folder.
pub fn mount_around(location: &Location) -> Result<Option<table::Mount>> {
    let Some(mount) = table::secfs_around(location.real())? else { return Ok(None) };
    let path = location.real().to_owned();
    let is_missing = move || {
        path.symlink_metadata().is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound)
    };
    Ok((paths::within(DEADLINE, is_missing) != Some(true)).then_some(mount))
}

fn no_volume(word: &Path, location: &Location) -> Error {
    let advice = match hints::on_parents(std::slice::from_ref(location)) {
        Some(hint) => hint,
        None if hints::looks_like_node(location) => "It is one node: give all of them".into(),
        None => "Name a mount point, or all of a volume's directories, or give a name that `secfs \
                 list` shows"
            .into(),
    };
    Error::new(format!("no volume is mounted on {}. {advice}", text::path(word)))
}

/// Finds the nodes in `DIR...`. A lone argument cannot be a whole volume by itself, so it is a name,
/// a mount point, or a list with colons.
pub fn directories(arguments: &[PathBuf]) -> Result<Nodes> {
    if let [word] = arguments {
        if let Some(named) = Nodes::called(word)? {
            return Ok(named);
        }
        if let Some(nodes) = nodes_of_mount(word)? {
            return Ok(nodes.into());
        }
        if VolumeName::of(word).is_some() && !word.exists() {
            return Err(Error { kind: ErrorKind::Unreadable, message: names::unknown(word) });
        }
    }
    new_directories(arguments)
}

fn nodes_of_mount(word: &Path) -> Result<Option<Vec<Location>>> {
    let location = Location::find_directory(word)?;
    let mount = table::secfs_at(location.real())?.filter(|_| !hints::looks_like_node(&location));
    let daemon = mount.and_then(|mount| ControlClient::to_mount(&mount).ok());
    Ok(daemon.map(|daemon| daemon.greeting.directories))
}

/// The same for a volume that does not exist yet, and so has no name.
pub fn new_directories(arguments: &[PathBuf]) -> Result<Nodes> {
    match arguments {
        [list] => Location::find_listed(list).map(Nodes::from),
        _ => Location::find_all(arguments).map(Nodes::from),
    }
}
