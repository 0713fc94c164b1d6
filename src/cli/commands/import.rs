//! `secfs import`

use std::path::PathBuf;

use crate::base::text;
use crate::cli::terminal::{output, progress};
use crate::cli::volume::{names, open, target};
use crate::volume::{Book, BookEntry, Error, Location, Result, VolumeName, VolumeOptions, paths};

#[derive(clap::Args)]
pub struct ImportArguments {
    /// The name by which commands and fstab will know the volume
    #[arg(long, value_name = "NAME", value_parser = names::parse_new)]
    name: VolumeName,
    /// The volume's directories
    #[arg(value_name = "DIR", required = true)]
    directories: Vec<PathBuf>,
}

pub fn run(arguments: ImportArguments) -> Result<()> {
    let ImportArguments { name, directories } = arguments;
    let directories = target::directories(&directories)?;
    let opening = open::opening(&directories, VolumeOptions::read_only())?;
    let status = opening.status_from_headers()?;
    names::refuse_if_taken(&name, Some(status.volume))?;
    let is_node = |location: &&Location| {
        status.nodes.iter().any(|it| paths::from_bytes(&it.path) == location.given())
    };
    for location in directories.iter().filter(|location| !is_node(location)) {
        let path = text::path(location.given());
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
    Book::of_this_user().set(&name, &BookEntry::new(status.volume, &directories))?;
    output::line(format_args!("Mount it with:\n  secfs mount {name} MOUNTPOINT"))
}

/// Fails if an incomplete list would take the place of nodes that the name knows.
fn refuse_to_shorten(name: &VolumeName, directories: &[Location]) -> Result<()> {
    let Some(entry) = Book::of_this_user().get(name)? else { return Ok(()) };
    let mut lost = Location::find_all(&entry.nodes)?;
    lost.retain(|known| !known.is_among(directories));
    if lost.is_empty() {
        return Ok(());
    }
    let lost: Vec<String> = lost.iter().map(|location| text::path(location.given())).collect();
    Err(Error::new(format!(
        "these are not all of the volume's nodes, and the name {name} would lose {}, so nothing was \
         done. Give all the nodes, or run `secfs forget {name}` first",
        lost.join(", ")
    )))
}
