//! `secfs snapshot diff`

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use serde::Serialize;

use super::named::{self, NamedSnapshot};
use crate::base::text::escape;
use crate::cli::terminal::output;
use crate::cli::volume::OpenMode;
use crate::volume::control::ControlRequest;
use crate::volume::files::Difference;
use crate::volume::{ErrorKind, Result};

#[derive(clap::Args)]
pub struct SnapshotDiffArguments {
    /// Compare with this snapshot, and not with the files as they are now
    #[arg(long, value_name = "NAME")]
    to: Option<OsString>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    snapshot: NamedSnapshot,
}

/// This is the JSON.
#[derive(Default, Serialize)]
struct Grouped {
    added: Vec<String>,
    removed: Vec<String>,
    changed: Vec<String>,
    renamed: Vec<Renamed>,
}

#[derive(Serialize)]
struct Renamed {
    from: String,
    to: String,
}

impl Grouped {
    fn new(differences: &[Difference]) -> Self {
        let mut grouped = Self::default();
        for difference in differences {
            let path = escape(difference.path());
            match difference {
                Difference::Added(_) => grouped.added.push(path),
                Difference::Removed(_) => grouped.removed.push(path),
                Difference::Changed(_) => grouped.changed.push(path),
                Difference::Renamed { from, .. } => {
                    grouped.renamed.push(Renamed { from: escape(from), to: path });
                }
            }
        }
        grouped
    }
}

pub fn run(arguments: SnapshotDiffArguments) -> Result<()> {
    let (old, volume) = arguments.snapshot.split()?;
    let new = arguments.to.map(OsString::into_vec);
    let request = ControlRequest::Diff { old: old.clone(), new: new.clone() };
    let answer = volume.with(OpenMode::Read, |open| {
        open.ask(&request).or_else(|error| {
            if error.kind == ErrorKind::Interrupted {
                return Err(error);
            }
            for name in std::iter::once(&old).chain(&new) {
                named::find(open, name)?;
            }
            Err(error)
        })
    })?;
    if arguments.json {
        return output::json(&Grouped::new(&answer.differences));
    }
    answer.differences.iter().map(line).try_for_each(output::line)
}

fn line(difference: &Difference) -> String {
    let path = escape(difference.path());
    match difference {
        Difference::Added(_) => format!("added    {path}"),
        Difference::Removed(_) => format!("removed  {path}"),
        Difference::Changed(_) => format!("changed  {path}"),
        Difference::Renamed { from, .. } => format!("renamed  {} -> {path}", escape(from)),
    }
}
