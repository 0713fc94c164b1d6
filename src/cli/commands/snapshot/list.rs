//! `secfs snapshot list`

use serde_json::{Value, json};

use crate::base::text;
use crate::cli::terminal::{output, page};
use crate::cli::volume::{OpenMode, ReportFlags};
use crate::volume::Result;
use crate::volume::control::ControlRequest;
use crate::volume::files::{Origin, SnapshotInfo};

pub fn run(ReportFlags { json, volume }: ReportFlags) -> Result<()> {
    let snapshots =
        volume.with(OpenMode::Read, |open| open.ask(&ControlRequest::ListSnapshots))?.snapshots;
    if json {
        let entries: Vec<Value> = snapshots.iter().map(as_json).collect();
        return output::json(&json!({"snapshots": entries}));
    }
    let mut rows = page::heading(["NAME", "CREATED", "BY", "DELETING FREES"]);
    for SnapshotInfo { snapshot, freed_bytes } in snapshots {
        let origin = if snapshot.origin == Origin::Schedule { "schedule" } else { "person" };
        let name = text::escape(&snapshot.name);
        rows.push(vec![name, text::date(snapshot.created), origin.into(), text::size(freed_bytes)]);
    }
    output::line(page::rows_of_paths(&rows).join("\n"))
}

fn as_json(SnapshotInfo { snapshot, freed_bytes }: &SnapshotInfo) -> Value {
    json!({
        "name": text::escape(&snapshot.name),
        "created": snapshot.created,
        "freed_bytes": freed_bytes,
        "scheduled": snapshot.origin == Origin::Schedule,
    })
}
