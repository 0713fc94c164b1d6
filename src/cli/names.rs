//! Named volumes: `secfs import` and `secfs forget`, and keeping the names up to date.

use std::path::{Path, PathBuf};

use super::exit::Exit;
use super::volume::{self, Naming};
use super::{is_command, output, progress, status, target};
use crate::base::text;
use crate::volume::book::{Book, Entry, Name};
use crate::volume::paths::{self, Place};
use crate::volume::{Error, NodeState, Options, Result, Status, VolumeId};

#[derive(clap::Args)]
pub struct ImportArguments {
    /// The name by which commands and fstab will know the volume
    #[arg(long, value_name = "NAME", value_parser = parse_new)]
    name: Name,
    /// The volume's directories
    #[arg(value_name = "DIR", required = true)]
    directories: Vec<PathBuf>,
}

#[derive(clap::Args)]
pub struct ForgetArguments {
    /// As `secfs list` shows it
    #[arg(value_name = "NAME", value_parser = Name::parse)]
    name: Name,
}

/// In fstab, a volume with the name of a command would run that command.
pub fn parse_new(word: &str) -> std::result::Result<Name, String> {
    match is_command(word) {
        true => Err("that is a command of secfs. Choose another name".into()),
        false => Name::parse(word),
    }
}

pub fn import(arguments: ImportArguments) -> Result<Exit> {
    let ImportArguments { name, directories } = arguments;
    let directories = target::directories(&directories)?;
    let opening = volume::opening(&directories, Options::read_only())?;
    let status = opening.status_from_headers()?;
    refuse_if_taken(&name, Some(status.volume))?;
    let is_node =
        |place: &&Place| status.nodes.iter().any(|it| paths::from_bytes(&it.path) == place.given());
    for place in directories.iter().filter(|place| !is_node(place)) {
        let path = text::path(place.given());
        output::warning(format_args!("{path} shows no node of this volume just now. Check it"));
    }
    if directories.len() < status.nodes.len() {
        refuse_to_shorten(&name, &directories)?;
        output::warning(format_args!(
            "the volume has {} nodes, and the name leads to {}. Import it again with all of them",
            status.nodes.len(),
            directories.len()
        ));
    }
    progress::begin_change()?;
    Book::of_this_user().set(&name, &Entry::new(status.volume, &directories))?;
    output::line(format_args!("Mount it with:\n  secfs mount {name} MOUNTPOINT"))?;
    Ok(Exit::Done)
}

/// Fails if an incomplete list would take the place of nodes that the name knows.
fn refuse_to_shorten(name: &Name, directories: &[Place]) -> Result<()> {
    let Some(entry) = Book::of_this_user().get(name)? else { return Ok(()) };
    let mut lost = Place::find_all(&entry.nodes)?;
    lost.retain(|known| !directories.iter().any(|place| place.is(known)));
    if lost.is_empty() {
        return Ok(());
    }
    let lost: Vec<String> = lost.iter().map(|place| text::path(place.given())).collect();
    Err(Error::new(format!(
        "these are not all of the volume's nodes, and the name {name} would lose {}, so nothing was \
         done. Give all the nodes, or run `secfs forget {name}` first",
        lost.join(", ")
    )))
}

pub fn forget(ForgetArguments { name }: ForgetArguments) -> Result<Exit> {
    let book = Book::of_this_user();
    let entry = book.get(&name).ok().flatten();
    progress::begin_change()?;
    if !book.remove(&name)? {
        return Err(Error::new(unknown(name.to_string().as_ref())));
    }
    let nodes = entry.map(|entry| entry.nodes).unwrap_or_default();
    let words: Vec<String> = nodes.iter().map(|it| output::quote(&paths::to_bytes(it))).collect();
    let words = if words.is_empty() { "DIR...".into() } else { words.join(" ") };
    output::line(format_args!(
        "The name is gone, and the nodes are as they were. To have it back:\n  secfs import --name \
         {name} {words}"
    ))?;
    Ok(Exit::Done)
}

/// Fails if the name stands for another volume than `own`.
pub fn refuse_if_taken(name: &Name, own: Option<VolumeId>) -> Result<()> {
    match Book::of_this_user().get(name)? {
        Some(entry) if Some(entry.volume) != own => Err(Error::new(format!(
            "another volume is called {name}. Choose another name, or run `secfs forget {name}`"
        ))),
        _ => Ok(()),
    }
}

/// This user's names of a volume. Neither an unreadable book nor another volume's entry may stand in
/// the way of a command.
pub fn of(volume: VolumeId) -> Vec<(Name, Entry)> {
    let book = Book::of_this_user();
    let with_entry = |name: Name| {
        let entry = book.get(&name).ok()?.filter(|entry| entry.volume == volume)?;
        Some((name, entry))
    };
    book.names().unwrap_or_default().into_iter().filter_map(with_entry).collect()
}

/// A sentence for a word that is not in the book.
pub fn unknown(word: &Path) -> String {
    format!(
        "there is no name {} in {}. `secfs list` shows the names, and each user has their own",
        text::path(word),
        text::path(Book::of_this_user().folder())
    )
}

/// Before a command makes `new` into nodes. If it is interrupted, the volume needs old and new.
pub fn add_nodes(status: &Status, new: &[Place]) -> Result<()> {
    update(status, |nodes| {
        for place in new {
            if !nodes.iter().any(|node| node == place.given()) {
                nodes.push(place.given().to_owned());
            }
        }
    })
    .map(drop)
}

/// After a command has changed the nodes. Returns how the volume is mounted from now on.
pub fn set_nodes(status: &Status) -> Result<String> {
    let mut current: Vec<PathBuf> = Vec::new();
    // A directory in doubt must not push out the one that the node was last written to.
    let last = status.nodes.iter().filter(|node| node.doubt.is_some()).map(|node| &node.last_path);
    for node in
        status.nodes.iter().map(|node| &node.path).chain(last).map(|it| paths::from_bytes(it))
    {
        if !node.as_os_str().is_empty() && !current.iter().any(|known| known == node) {
            current.push(node.to_owned());
        }
    }
    Ok(match update(status, |nodes| nodes.clone_from(&current))? {
        Some(name) => format!("The name {name} now leads to these nodes."),
        None => {
            let mount = status::command_for("mount", status, &Naming::Directories);
            format!("From now on, also in fstab:\n  {mount} MOUNTPOINT")
        }
    })
}

/// Leaves out the names of other copies of the volume, which lead to none of the nodes at hand.
fn update(status: &Status, change: impl Fn(&mut Vec<PathBuf>)) -> Result<Option<Name>> {
    let volume = status.volume;
    let present = status.nodes.iter().filter(|node| node.state != NodeState::Missing);
    let present: Vec<PathBuf> = present.map(|node| paths::from_bytes(&node.path).into()).collect();
    let present = Place::find_all(&present)?;
    let book = Book::of_this_user();
    let mut first = None;
    for (name, old) in of(volume) {
        let known = Place::find_all(&old.nodes)?;
        if !known.iter().any(|known| present.iter().any(|place| place.is(known))) {
            continue;
        }
        let mut new = Entry { volume, nodes: old.nodes.clone() };
        change(&mut new.nodes);
        if new != old {
            book.set(&name, &new)?;
        }
        first = first.or(Some(name));
    }
    Ok(first)
}
