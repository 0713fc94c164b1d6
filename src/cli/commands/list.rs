//! `secfs list`. It touches no node.

use std::path::PathBuf;

use serde_json::{Value, json};

use crate::base::text;
use crate::cli::terminal::{output, page};
use crate::volume::control::ControlClient;
use crate::volume::{Book, Result, VolumeId, VolumeName, table};

#[derive(clap::Args)]
pub struct ListArguments {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Default)]
struct ListedVolume {
    name: Option<VolumeName>,
    /// Unknown for a mount whose daemon is dead, or another user's.
    volume: Option<VolumeId>,
    points: Vec<PathBuf>,
    nodes: Vec<PathBuf>,
}

pub fn run(arguments: ListArguments) -> Result<()> {
    let mut listed = named()?;
    add_mounted(&mut listed)?;
    if arguments.json {
        output::json(&json!({"volumes": listed.iter().map(as_json).collect::<Vec<_>>()}))
    } else if listed.is_empty() {
        output::line("No volume is named or mounted. `secfs import --name NAME DIR...` names one.")
    } else {
        output::line(as_table(&listed))
    }
}

fn named() -> Result<Vec<ListedVolume>> {
    let book = Book::of_this_user();
    let mut listed = Vec::new();
    for name in book.names()? {
        let entry = book.get(&name).inspect_err(|error| output::warning(error)).ok().flatten();
        listed.push(ListedVolume {
            name: Some(name),
            volume: entry.as_ref().map(|entry| entry.volume),
            nodes: entry.map(|entry| entry.nodes).unwrap_or_default(),
            ..ListedVolume::default()
        });
    }
    Ok(listed)
}

fn add_mounted(listed: &mut Vec<ListedVolume>) -> Result<()> {
    for mount in table::entries()?.into_iter().filter(table::Mount::is_secfs) {
        let greeting = ControlClient::to_mount(&mount).ok().map(|daemon| daemon.greeting);
        let volume = greeting.as_ref().map(|greeting| greeting.volume);
        let is_it = |it: &ListedVolume| volume.is_some() && it.volume == volume;
        if !listed.iter().any(is_it) {
            let locations = greeting.map(|greeting| greeting.directories).unwrap_or_default();
            let nodes = locations.iter().map(|location| location.given().to_owned()).collect();
            listed.push(ListedVolume { name: None, volume, points: vec![mount.point], nodes });
            continue;
        }
        for known in listed.iter_mut().filter(|it| is_it(it)) {
            known.points.push(mount.point.clone());
        }
    }
    Ok(())
}

fn escaped(paths: &[PathBuf]) -> Vec<String> {
    paths.iter().map(|path| text::path(path)).collect()
}

fn as_json(listed: &ListedVolume) -> Value {
    json!({
        "name": listed.name.as_ref().map(ToString::to_string),
        "volume": listed.volume.map(|volume| volume.to_string()),
        "mount_points": escaped(&listed.points),
        "nodes": escaped(&listed.nodes),
    })
}

/// Each mount point and each node has a line.
fn as_table(listed: &[ListedVolume]) -> String {
    let mut rows = page::heading(["NAME", "MOUNTED ON", "NODES"]);
    for volume in listed {
        let name = Vec::from_iter(volume.name.as_ref().map(ToString::to_string));
        let columns = [name, escaped(&volume.points), escaped(&volume.nodes)];
        for line in 0..columns.iter().map(Vec::len).max().unwrap_or(0) {
            let blank = if line == 0 { "-" } else { "" };
            let cell = |column: &Vec<String>| column.get(line).cloned().unwrap_or(blank.into());
            rows.push(columns.iter().map(cell).collect());
        }
    }
    page::table(&rows)
}
