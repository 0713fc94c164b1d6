//! Warnings about the file systems under the nodes, as far as their habits can be seen from here.

mod client;
mod devices;
mod new_nodes;
mod privacy;
pub mod servers;

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::terminal::count;
use crate::base::text;
use crate::code::Code;
use crate::volume::system::{Disk, Mount};
use crate::volume::{Location, NodeState, Status, paths};
use client::{CloudClient, Habits};
use devices::NodeStorage;

/// A warning is not worth a mount that hangs.
const DEADLINE: Duration = Duration::from_secs(3);
/// Nor may one node that hangs silence the warnings about the others.
const NODE_DEADLINE: Duration = Duration::from_secs(1);

/// Mount options with which `fsync` returns before the data would survive a power cut.
const UNSAFE_OPTIONS: [&str; 5] =
    ["nobarrier", "barrier=0", "nostrictsync", "volatile", "fsync=volatile"];

/// About directories that are to become nodes, before they are made. `volume` is what they join.
pub fn of_new_nodes(new: &[Location], volume: Option<&Status>) -> Vec<String> {
    if new.is_empty() {
        return Vec::new();
    }
    let directories = new.iter().filter(|location| !location.is_url());
    let new: Vec<PathBuf> = directories.map(|location| location.given().to_owned()).collect();
    let present = volume.map(present_paths).unwrap_or_default();
    paths::within(DEADLINE, move || new_nodes::warnings(&new, &present)).unwrap_or_default()
}

/// After a command that chose directories, or the code.
pub fn of_layout(status: &Status, code: &Code) -> Vec<String> {
    let own = code.clone();
    let on_disks = look_at_nodes(status, move |nodes| devices::shared(&nodes, &own));
    [on_disks, warnings(status, code.t()), servers::warnings(status, code)].concat()
}

/// About what may lose shares or give them away.
pub fn warnings(status: &Status, secrecy: usize) -> Vec<String> {
    look_at_nodes(status, move |mut nodes| {
        find_habits(&mut nodes);
        let mut warnings: Vec<_> = nodes.iter().filter_map(early_acknowledgement).collect();
        warnings.extend(gathered_shares(&nodes, secrecy, disks_under));
        warnings.extend(privacy::readable_by_others(&nodes));
        warnings
    })
}

fn look_at_nodes(
    status: &Status,
    judge: impl FnOnce(Vec<NodeStorage>) -> Vec<String> + Send + 'static,
) -> Vec<String> {
    let nodes = present_paths(status).into_iter().filter_map(storage_under);
    paths::within(DEADLINE, move || judge(nodes.collect())).unwrap_or_default()
}

/// Those of directories, and not of URLs.
fn present_paths(status: &Status) -> Vec<PathBuf> {
    let present = status.nodes.iter().filter(|node| node.device.is_some());
    let answering = present.filter(|node| node.state != NodeState::Unresponsive);
    let paths = answering.map(|node| paths::from_bytes(&node.path).to_owned());
    paths.filter(|path| path.is_absolute()).collect()
}

fn storage_under(path: PathBuf) -> Option<NodeStorage> {
    paths::within(NODE_DEADLINE, move || {
        let mount = Mount::under(&path);
        let disks = match &mount {
            Some(mount) => mount.disks(),
            None => path.metadata().iter().map(|it| Disk::Unseen(it.dev())).collect(),
        };
        NodeStorage { name: text::path(&path), path, mount, disks, habits: Habits::default() }
    })
}

fn find_habits(nodes: &mut [NodeStorage]) {
    let mounts = Mount::all().unwrap_or_default();
    let clients = CloudClient::running();
    for node in nodes {
        let Some(own) = node.mount.as_ref().filter(|mount| mount.is_fuse()) else { continue };
        // The node may be reached through a bind mount, which the client does not know of.
        let client = mounts
            .iter()
            .filter(|mount| mount.device == own.device)
            .find_map(|mount| clients.iter().find(|client| client.serves(&mount.point)));
        node.habits = Habits::of(client, &own.file_system);
    }
}

fn early_acknowledgement(node: &NodeStorage) -> Option<String> {
    let name = &node.name;
    if node.habits.unchecked {
        return Some(format!(
            "{name} is on an rclone mount whose settings cannot be seen, so its cache could not be \
             checked. With a write cache, fsync returns before the upload. Make sure that its \
             --vfs-cache-mode is off"
        ));
    }
    if node.habits.uploads_late {
        return Some(format!(
            "{name} is on an rclone mount that reports a file as stored before it has uploaded \
             it. Until then that share is on this machine alone, even after fsync. Run rclone \
             with --vfs-cache-mode off"
        ));
    }
    let mount = node.mount.as_ref()?;
    let option = UNSAFE_OPTIONS.into_iter().find(|option| mount.has_option(option))?;
    Some(format!(
        "{name} is on a file system mounted with {option}, where a power cut can take what \
         fsync has acknowledged. Mount it without that option"
    ))
}

/// A node that lies on the disk of a cache adds its shares to those in the cache.
fn gathered_shares(
    nodes: &[NodeStorage],
    secrecy: usize,
    disks_under: impl Fn(&Path) -> BTreeSet<Disk>,
) -> Vec<String> {
    let mut holders = Vec::new();
    for node in nodes {
        let Some(cache) = &node.habits.cache else { continue };
        holders.push((format!("{} through {}", node.name, text::path(cache)), disks_under(cache)));
    }
    let caches = holders.len();
    holders.extend(nodes.iter().map(|node| (node.name.clone(), node.disks.clone())));
    let warn = |group: BTreeSet<usize>| {
        let names: Vec<&str> = group.iter().map(|index| holders[*index].0.as_str()).collect();
        format!(
            "{} leave their shares on one local disk ({}), and secrecy holds for only {secrecy}. \
             Whoever gets that disk may read data. Turn the caches off, or put them on a tmpfs \
             or an encrypted disk",
            count(names.len(), "node"),
            names.join(", ")
        )
    };
    let mut groups = devices::groups(holders.iter().map(|(_, disks)| disks));
    groups.retain(|group| group.len() > secrecy && group.iter().any(|index| *index < caches));
    groups.into_iter().map(warn).collect()
}

/// The disks that hold `folder`, or will hold it. Memory is none.
fn disks_under(folder: &Path) -> BTreeSet<Disk> {
    let mount = Mount::under(folder).filter(|mount| mount.file_system != "tmpfs");
    mount.as_ref().map(Mount::disks).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn node(name: &str, disk: u64, cache: Option<&str>) -> NodeStorage {
        let habits = Habits { cache: cache.map(Into::into), ..Habits::default() };
        let disks = [Disk::Unseen(disk)].into();
        NodeStorage { name: name.into(), disks, habits, ..NodeStorage::default() }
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
        let disks_under =
            |cache: &Path| cache.ends_with("disk").then_some(Disk::Unseen(1)).into_iter().collect();
        let [warning] = &gathered_shares(&nodes, 1, disks_under)[..] else { panic!() };
        assert!(warning.starts_with("2 nodes") && warning.contains("(d through /disk, a)"));
        assert_eq!(gathered_shares(&nodes, 2, disks_under), [""; 0]);
    }

    #[test]
    fn only_a_node_that_acknowledges_early_is_named() {
        let mut node = node("a", 1, Some("/disk"));
        assert_eq!(early_acknowledgement(&node), None);
        node.mount = Mount::parse(b"1 1 8:1 / /mnt rw - ext4 /dev/sda1 rw,nobarrier");
        assert!(early_acknowledgement(&node).unwrap().contains("mounted with nobarrier"));
    }
}
