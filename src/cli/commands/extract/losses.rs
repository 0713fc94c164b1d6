//! What `extract` says of a volume whose metadata is partly lost.

use super::listing::CopyListing;
use crate::base::path_tree::ROOT;
use crate::base::text;
use crate::cli::terminal::{count, output};
use crate::volume::Result;
use crate::volume::files::{Harm, InodeId, Losses};

const MAYBE_OLDER: &str =
    "lost changes may have touched it, so it may be an older version, or a mix of versions";

/// A path in the volume, and what went wrong with it.
#[derive(serde::Serialize)]
pub struct Problem {
    pub path: String,
    pub error: String,
}

#[derive(serde::Serialize)]
pub struct LossReport {
    lost_metadata: LostMetadata,
    /// These were copied, but may differ from what was stored.
    doubtful: Vec<Problem>,
}

#[derive(serde::Serialize)]
struct LostMetadata {
    checkpoint_bytes: u64,
    journal_bytes: u64,
    /// In seconds since 1970.
    changes_lost_after: Option<i64>,
    may_lack_xattrs: bool,
    /// The directory that holds files without a name, if there are any.
    lost_and_found: Option<String>,
}

fn harm(losses: &Losses, listing: &CopyListing, index: usize) -> Option<Harm> {
    losses.harm(listing.items[listing.paths.parent(index)].id, listing.items[index].id)
}

/// Why an item must be left out, if it must.
pub fn refusal(losses: &Losses, listing: &CopyListing, index: usize) -> Option<String> {
    let harm = harm(losses, listing, index)?;
    let is_lost = matches!(harm, Harm::Lost | Harm::PartlyLost);
    is_lost.then(|| describe(losses, harm, listing.items[index].id))
}

fn describe(losses: &Losses, harm: Harm, file: InodeId) -> String {
    match harm {
        Harm::Lost => "the metadata that says what it holds is lost".into(),
        Harm::PartlyLost => {
            let directory = losses.lost_and_found.as_ref().map_or("", |(_, name)| name);
            format!("parts of it are lost; the rest is {directory}/{}", Losses::found_name(file))
        }
        Harm::WithZeros => "it has zeros where parts of it are lost".into(),
        Harm::WithoutInode => {
            "its owner, mode, times and size are lost, so it may be incomplete".into()
        }
        Harm::LacksNames => "some of the names in it are lost".into(),
        Harm::MaybeOlder => MAYBE_OLDER.into(),
    }
}

impl LossReport {
    /// `was_copied` tells whether the item at an index of `listing` is now under DEST.
    pub fn new(losses: &Losses, listing: &CopyListing, was_copied: impl Fn(usize) -> bool) -> Self {
        let mut doubtful = Vec::new();
        for index in (ROOT..listing.items.len()).filter(|index| was_copied(*index)) {
            if let Some(harm) = harm(losses, listing, index) {
                let error = describe(losses, harm, listing.items[index].id);
                doubtful.push(Problem { path: text::path(&listing.path(index)), error });
            }
        }
        let lost_metadata = LostMetadata {
            checkpoint_bytes: losses.checkpoint_bytes,
            journal_bytes: losses.journal_bytes,
            changes_lost_after: losses.changes_lost_after.map(|time| time.seconds()),
            may_lack_xattrs: losses.may_lack_xattrs,
            lost_and_found: losses.lost_and_found.as_ref().map(|(_, name)| name.clone()),
        };
        Self { lost_metadata, doubtful }
    }

    pub fn print(&self) -> Result<()> {
        let lost = &self.lost_metadata;
        let (older, others): (Vec<_>, Vec<_>) =
            self.doubtful.iter().partition(|problem| problem.error == MAYBE_OLDER);
        if !others.is_empty() {
            output::line("These were copied, but may not be as they were stored:")?;
        }
        for Problem { path, error } in others {
            output::line(format_args!("  {path}: {error}"))?;
        }
        output::line(format_args!(
            "{} of the volume's metadata cannot be read, so only what the rest describes was \
             copied. Files and snapshots may be missing that are not named here. Keep the nodes, \
             and try again if an absent one comes back.",
            text::size(lost.checkpoint_bytes.saturating_add(lost.journal_bytes))
        ))?;
        if let Some(seconds) = lost.changes_lost_after {
            let when = match seconds {
                0 => "of unknown age".to_owned(),
                _ => format!("made after {}", text::date(seconds)),
            };
            output::line(format_args!(
                "Some changes {when} are lost. {} may be in an older version or a mix of \
                 versions; --json names them. Deleted files, and old names, owners and modes, may \
                 be back.",
                count(older.len(), "copied file")
            ))?;
        }
        if lost.may_lack_xattrs {
            output::line("Any file may lack extended attributes or ACLs.")?;
        }
        if let Some(name) = &lost.lost_and_found {
            output::line(format_args!("Files that lost their names, or parts, are under {name}."))?;
        }
        Ok(())
    }
}
