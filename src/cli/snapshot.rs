//! `secfs snapshot`

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use serde_json::json;

use super::exit::Exit;
use super::output;
use super::volume::{Access, Entropy, VolumeArgument};
use crate::text;
use crate::volume::Result;
use crate::volume::control::Request;
use crate::volume::files::SnapshotInfo;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Keep the tree as it is now, under .snapshots/NAME in the mount
    Create(Change),
    /// Show each snapshot's date, and the space that deleting it would free
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        volume: VolumeArgument,
    },
    /// Delete a snapshot, and give its space back
    Delete(Change),
}

#[derive(clap::Args)]
pub struct Change {
    #[command(flatten)]
    entropy: Entropy,
    /// Up to 255 bytes, without a slash
    name: OsString,
    #[command(flatten)]
    volume: VolumeArgument,
}

impl Change {
    fn make(self, request: fn(Vec<u8>) -> Request, done: &str) -> Result<()> {
        let name = self.name.into_vec();
        let access = Access::Write { entropy: &self.entropy, joining: &[] };
        self.volume.with(access, |volume| volume.ask(&request(name.clone()), ""))?;
        output::line(format_args!("{done} .snapshots/{}", text::escape(&name)))
    }
}

pub fn run(command: Command) -> Result<Exit> {
    match command {
        Command::Create(change) => change.make(|name| Request::CreateSnapshot { name }, "Created"),
        Command::Delete(change) => change.make(|name| Request::DeleteSnapshot { name }, "Deleted"),
        Command::List { json, volume } => {
            let answer = volume.with(Access::Read, |open| open.ask(&Request::ListSnapshots, ""))?;
            if json { print_json(&answer.snapshots) } else { print_table(&answer.snapshots) }
        }
    }?;
    Ok(Exit::Done)
}

fn print_json(snapshots: &[SnapshotInfo]) -> Result<()> {
    let entries = snapshots.iter().map(|snapshot| {
        json!({
            "name": text::escape(&snapshot.name),
            "created": snapshot.created.seconds(),
            "freed_bytes": snapshot.freed_bytes,
        })
    });
    output::json(&json!({"snapshots": entries.collect::<Vec<_>>()}))
}

fn print_table(snapshots: &[SnapshotInfo]) -> Result<()> {
    let mut rows = vec![["NAME", "CREATED", "DELETING FREES"].map(String::from).to_vec()];
    rows.extend(snapshots.iter().map(|snapshot| {
        let created = output::date(snapshot.created.seconds());
        vec![text::escape(&snapshot.name), created, text::size(snapshot.freed_bytes)]
    }));
    output::line(output::table(&rows))
}
