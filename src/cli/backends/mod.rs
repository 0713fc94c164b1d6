//! Warnings about the file systems under the nodes, as far as their habits can be seen from here.

mod client;

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use rustix::fs::{major, minor};

use super::output::count;
use crate::mount::{paths, table};
use crate::store::Status;
use crate::text;
use client::{Client, Habits};

/// A warning is not worth a mount that hangs.
const DEADLINE: Duration = Duration::from_secs(3);

/// Mount options with which `fsync` returns before the data would survive a power cut.
const UNSAFE_OPTIONS: [&str; 5] =
    ["nobarrier", "barrier=0", "nostrictsync", "volatile", "fsync=volatile"];

struct Placement {
    /// The node's path, fit for printing.
    name: String,
    device: u64,
    unsafe_option: Option<&'static str>,
    habits: Habits,
}

pub fn warnings(status: &Status, secrecy: usize) -> Vec<String> {
    let present = status.nodes.iter().filter_map(|it| Some((text::escape(&it.path), it.device?)));
    let nodes = present.collect();
    let look = move || {
        let placements = placements(nodes);
        let early = placements.iter().filter_map(early_acknowledgement);
        early.chain(gathered_shares(&placements, secrecy, disk_under)).collect()
    };
    paths::within(DEADLINE, look).unwrap_or_default()
}

fn placements(nodes: Vec<(String, u64)>) -> Vec<Placement> {
    let (mounts, clients) = (table::entries().unwrap_or_default(), Client::running());
    let place = |(name, device)| {
        let number = format!("{}:{}", major(device), minor(device));
        let own = || mounts.iter().filter(|mount| mount.device == number);
        let is_set = |option: &&str| own().any(|it| it.options.split(',').any(|it| it == *option));
        let client = own()
            .filter(|mount| mount.file_system.starts_with("fuse"))
            .find_map(|mount| clients.iter().find(|client| client.serves(&mount.point)));
        let habits = client.map(Client::habits).unwrap_or_default();
        Placement { name, device, unsafe_option: UNSAFE_OPTIONS.into_iter().find(is_set), habits }
    };
    nodes.into_iter().map(place).collect()
}

fn early_acknowledgement(node: &Placement) -> Option<String> {
    let name = &node.name;
    if node.habits.uploads_late {
        return Some(format!(
            "{name} is on an rclone mount that reports a file as stored before it has uploaded \
             it. Until then that share is on this machine alone, even after fsync. Run rclone \
             with --vfs-cache-mode off"
        ));
    }
    node.unsafe_option.map(|option| {
        format!(
            "{name} is on a file system mounted with {option}, where a power cut can take what \
             fsync has acknowledged. Mount it without that option"
        )
    })
}

/// A node that lies on the disk of a cache adds its shares to those in the cache.
fn gathered_shares(
    nodes: &[Placement],
    secrecy: usize,
    disk_under: impl Fn(&Path) -> Option<u64>,
) -> Vec<String> {
    let mut by_disk: BTreeMap<u64, Vec<String>> = BTreeMap::new();
    for node in nodes {
        let Some(cache) = &node.habits.cache else { continue };
        if let Some(disk) = disk_under(cache) {
            let cached = format!("{} through {}", node.name, text::path(cache));
            by_disk.entry(disk).or_default().push(cached);
        }
    }
    for node in nodes {
        by_disk.entry(node.device).and_modify(|names| names.push(node.name.clone()));
    }
    let warn = |names: Vec<String>| {
        format!(
            "{} leave their shares on one local disk ({}), and secrecy holds for only {secrecy}. \
             Whoever gets that disk may read data. Turn the caches off, or put them on a tmpfs \
             or an encrypted disk",
            count(names.len(), "node"),
            names.join(", ")
        )
    };
    by_disk.into_values().filter(|names| names.len() > secrecy).map(warn).collect()
}

/// The device that holds `folder`, or will hold it, unless that is memory.
fn disk_under(folder: &Path) -> Option<u64> {
    let existing = folder.ancestors().find(|folder| folder.exists())?;
    let in_memory = rustix::fs::statfs(existing).ok()?.f_type == libc::TMPFS_MAGIC;
    existing.metadata().ok().filter(|_| !in_memory).map(|metadata| metadata.dev())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn node(name: &str, device: u64, cache: Option<&str>) -> Placement {
        let habits = Habits { uploads_late: false, cache: cache.map(Into::into) };
        Placement { name: name.into(), device, unsafe_option: None, habits }
    }

    #[test]
    fn caches_count_together_with_the_nodes_on_their_disk() {
        let nodes = [
            node("a", 1, None),
            node("b", 2, None),
            node("c", 2, None),
            node("d", 3, Some("/disk")),
            node("e", 4, Some("/memory")),
        ];
        let disk_under = |cache: &Path| cache.ends_with("disk").then_some(1);
        let [warning] = &gathered_shares(&nodes, 1, disk_under)[..] else { panic!() };
        assert!(warning.starts_with("2 nodes") && warning.contains("(d through /disk, a)"));
        assert_eq!(gathered_shares(&nodes, 2, disk_under), [""; 0]);
    }

    #[test]
    fn only_a_node_that_acknowledges_early_is_named() {
        let mut node = node("a", 1, Some("/disk"));
        assert_eq!(early_acknowledgement(&node), None);
        node.unsafe_option = Some("nobarrier");
        assert!(early_acknowledgement(&node).unwrap().contains("mounted with nobarrier"));
    }
}
