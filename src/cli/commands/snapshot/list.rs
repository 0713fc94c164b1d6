//! `secfs snapshot list`

use serde_json::json;

use crate::base::text;
use crate::cli::terminal::{output, page};
use crate::cli::volume::{OpenMode, VolumeArgument};
use crate::volume::Result;
use crate::volume::control::ControlRequest;
use crate::volume::files::{Origin, SnapshotInfo};

#[derive(clap::Args)]
pub struct SnapshotListArguments {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    volume: VolumeArgument,
}

pub fn run(SnapshotListArguments { json, volume }: SnapshotListArguments) -> Result<()> {
    let answer =
        volume.with(OpenMode::Read, |open| open.ask(&ControlRequest::ListSnapshots, ""))?;
    if json { print_json(&answer.snapshots) } else { print_table(&answer.snapshots) }
}

fn print_json(snapshots: &[SnapshotInfo]) -> Result<()> {
    let entries = snapshots.iter().map(|SnapshotInfo { snapshot, freed_bytes }| {
        json!({
            "name": text::escape(&snapshot.name),
            "created": snapshot.created,
            "freed_bytes": freed_bytes,
            "scheduled": snapshot.origin == Origin::Schedule,
        })
    });
    output::json(&json!({"snapshots": entries.collect::<Vec<_>>()}))
}

fn print_table(snapshots: &[SnapshotInfo]) -> Result<()> {
    let mut rows = page::heading(["NAME", "CREATED", "BY", "DELETING FREES"]);
    for SnapshotInfo { snapshot, freed_bytes } in snapshots {
        let origin = if snapshot.origin == Origin::Schedule { "schedule" } else { "person" };
        let name = text::escape(&snapshot.name);
        rows.push(vec![
            name,
            text::date(snapshot.created),
            origin.into(),
            text::size(*freed_bytes),
        ]);
    }
    output::line(page::rows_of_paths(&rows).join("\n"))
}
