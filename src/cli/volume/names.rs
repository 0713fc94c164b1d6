//! The names of volumes, and keeping them up to date.

use std::path::{Path, PathBuf};

use crate::base::text;
use crate::cli::report::{Naming, advice};
use crate::volume::{
    Book, BookEntry, Error, Location, NodeState, Result, Status, VolumeId, VolumeName, paths,
};

/// The words that the parser takes for commands. A test compares them with its own.
pub const COMMANDS: &str = "audit completions demo destroy extract forget help hold import init list \
    man-pages mount mount-deputy passphrase plan refresh repair replace reshape rewind scrub \
    snapshot status umount unmount upgrade";

pub fn is_command(word: &str) -> bool {
    COMMANDS.split(' ').any(|command| command == word)
}

/// In fstab, a volume with the name of a command would run that command.
pub fn parse_new(word: &str) -> Result<VolumeName, String> {
    match is_command(word) {
        true => Err("that is a command of secfs. Choose another name".into()),
        false => VolumeName::parse(word),
    }
}

/// Fails if the name stands for another volume than `own`.
pub fn refuse_if_taken(name: &VolumeName, own: Option<VolumeId>) -> Result<()> {
    match Book::of_this_user().get(name)? {
        Some(entry) if Some(entry.volume) != own => Err(Error::new(format!(
            "another volume is called {name}. Choose another name, or run `secfs forget {name}`"
        ))),
        _ => Ok(()),
    }
}

/// This user's names of a volume. Neither an unreadable book nor another volume's entry may stand in
/// the way of a command.
pub fn of(volume: VolumeId) -> Vec<(VolumeName, BookEntry)> {
    let book = Book::of_this_user();
    let with_entry = |name: VolumeName| {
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
        text::path(&Book::of_this_user().folder)
    )
}

/// Before a command makes `new` into nodes. If it is interrupted, the volume needs old and new.
pub fn add_nodes(status: &Status, new: &[Location]) -> Result<()> {
    update(status, |nodes| {
        for location in new {
            if !nodes.iter().any(|node| node == location.given()) {
                nodes.push(location.given().to_owned());
            }
        }
    })
    .map(drop)
}

/// After a command has changed the nodes. Returns how the volume is mounted from now on.
pub fn set_nodes(status: &Status) -> Result<String> {
    let mut current: Vec<PathBuf> = Vec::new();
    // A directory in doubt must not push out the one that the node was last written to.
    let last =
        status.nodes.iter().filter(|node| node.quarantine().is_some()).map(|node| &node.last_path);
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
            let mount = advice::command_for("mount", status, &Naming::Directories);
            format!("From now on, also in fstab:\n  {mount} MOUNTPOINT")
        }
    })
}

/// Leaves out the names of other copies of the volume, which lead to none of the nodes at hand.
fn update(status: &Status, change: impl Fn(&mut Vec<PathBuf>)) -> Result<Option<VolumeName>> {
    let volume = status.volume;
    let present = status.nodes.iter().filter(|node| node.state != NodeState::Missing);
    let present = Location::find_all(present.map(|node| paths::from_bytes(&node.path)))?;
    let book = Book::of_this_user();
    let mut first = None;
    for (name, old) in of(volume) {
        let known = Location::find_all(&old.nodes)?;
        if !known.iter().any(|known| known.is_among(&present)) {
            continue;
        }
        let mut new = BookEntry { volume, nodes: old.nodes.clone() };
        change(&mut new.nodes);
        if new != old {
            book.set(&name, &new)?;
        }
        first = first.or(Some(name));
    }
    Ok(first)
}
