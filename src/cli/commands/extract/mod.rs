//! `secfs extract`

mod attributes;
mod cursor;
mod listing;
mod losses;
mod room;
mod writer;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use serde_json::json;

use crate::base::text;
use crate::cli::exit::{self, Exit};
use crate::cli::flags;
use crate::cli::report::warnings;
use crate::cli::terminal::{count, output};
use crate::cli::volume::{open, target};
use crate::volume::files::InodeId;
use crate::volume::{Error, ErrorKind, Location, Result, VolumeOptions};
use listing::CopyListing;
use losses::Problem;
use writer::ExtractReport;

#[derive(clap::Args)]
pub struct ExtractArguments {
    /// Where the files go. It is made if it is missing
    #[arg(long, value_name = "DEST")]
    to: PathBuf,
    /// Copy only this path of the volume, to the same path under DEST; once for each
    #[arg(long = "path", value_name = "P")]
    paths: Vec<PathBuf>,
    /// Copy from this snapshot
    #[arg(long, value_name = "NAME")]
    snapshot: Option<OsString>,
    /// Replace files that exist under DEST
    #[arg(long)]
    overwrite: bool,
    /// Begin even if DEST has too little room, and copy as many files as fit
    #[arg(long)]
    fill: bool,
    #[command(flatten)]
    rewind: flags::RewindFlag,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// The volume's directories
    #[arg(value_name = "DIR", required = true)]
    directories: Vec<PathBuf>,
}

pub fn run(arguments: ExtractArguments) -> Result<Exit> {
    let outcome = match arguments.extract() {
        Ok(outcome) => outcome,
        Err(error) => return exit::unreadable(error, arguments.json),
    };
    for Problem { path, error } in &outcome.incomplete {
        output::warning(format_args!("{path}: {error}"));
    }
    for Problem { path, error } in &outcome.unwritten {
        output::error(format_args!("{path}: {error}"));
    }
    if arguments.json {
        output::json(&json!(outcome))?;
    } else {
        let entries = count(outcome.entries, "item");
        let bytes = text::size(outcome.bytes);
        output::line(format_args!("Copied {entries}, {bytes}, to {}.", text::path(&arguments.to)))?;
        if !outcome.unreadable.is_empty() {
            output::line("These could not be read, and were left out. Try with more nodes:")?;
        }
        for Problem { path, error } in &outcome.unreadable {
            match outcome.losses {
                Some(_) => output::line(format_args!("  {path}: {error}"))?,
                None => output::line(format_args!("  {path}"))?,
            }
        }
        if let Some(losses) = &outcome.losses {
            losses.print()?;
        }
    }
    let is_all_read = outcome.unreadable.is_empty() && outcome.losses.is_none();
    Ok(match (is_all_read, outcome.unwritten.is_empty()) {
        (false, _) => Exit::UNREADABLE,
        (true, false) => Exit::ERROR,
        (true, true) => Exit::DONE,
    })
}

/// The error for a flag that names something which is not in the salvaged tree.
fn maybe_lost(flag: &str) -> Error {
    let message = format!(
        "some of the volume's metadata is lost, and what {flag} names is not in the rest. Run the \
         command without {flag} to save what is left"
    );
    Error { kind: ErrorKind::Unreadable, message }
}

impl ExtractArguments {
    fn extract(&self) -> Result<ExtractReport> {
        let directories = target::directories(&self.directories)?;
        let destination = Location::find_directory(&self.to)?;
        let overlaps = |node: &&Location| destination.lies_in(node);
        if let Some(node) = directories.iter().find(overlaps) {
            return Err(Error::new(format!(
                "{} lies in the node {}, which must never hold plain files. Choose another place",
                text::path(&self.to),
                text::path(node.given())
            )));
        }
        let mut options = VolumeOptions::read_only();
        options.store.salvage = true;
        options.store.rewind = self.rewind.wanted();
        let opening = open::opening(&directories, options)?;
        let lock = opening.lock_alone()?;
        let open = opening.open(lock)?;
        let _read_ahead = open.read_ahead();
        let filesystem = open.filesystem();
        open.warnings().iter().for_each(output::warning);
        warnings::on_strays(&open.known_status(), &[]).iter().for_each(output::warning);
        if let Some(warning) = self.rewind.warning(|| open.state()) {
            output::warning(warning);
        }

        let snapshot = self.snapshot.as_ref().map(|name| name.as_bytes());
        let losses = filesystem.mend(snapshot);
        if !matches!(losses, Ok(None)) {
            open.refuse_if_left_behind()?;
        }
        let losses = losses.map_err(|_| maybe_lost("--snapshot"))?;
        let root = match snapshot {
            Some(name) if losses.is_none() => filesystem.snapshot_root(name)?,
            _ => InodeId::ROOT,
        };
        let listing = match CopyListing::of(filesystem, root, &self.paths) {
            Err(error) if losses.is_some() && error.kind != ErrorKind::Usage => {
                return Err(maybe_lost("--path"));
            }
            listing => listing?,
        };
        let is_node = |path: &std::path::Path| {
            let path = destination.real().join(path);
            directories.iter().any(|node| node.real() == path)
        };
        let holds_nodes = directories.iter().any(|node| node.lies_in(&destination));
        if let Some(index) =
            listing.directories().find(|&at| holds_nodes && is_node(&listing.path(at)))
        {
            return Err(Error::new(format!(
                "{} would land in a node, which must never hold plain files. Choose another place",
                text::path(&listing.path(index))
            )));
        }
        if !self.fill {
            room::check(&listing, destination.real(), self.overwrite)?;
        }
        let outcome =
            writer::write(filesystem, &listing, losses.as_ref(), &self.to, self.overwrite)?;
        if !outcome.unreadable.is_empty() {
            open.refuse_if_left_behind().unwrap_or_else(output::warning);
        }
        Ok(outcome)
    }
}
