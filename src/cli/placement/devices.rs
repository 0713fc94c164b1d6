//! Nodes that lie on one disk, and so are lost or stolen together.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use super::client::Habits;
use crate::code::Code;
use crate::volume::system::{Disk, Mount};

#[derive(Default)]
pub struct NodeStorage {
    pub path: PathBuf,
    /// The path, fit for printing.
    pub name: String,
    pub mount: Option<Mount>,
    pub disks: BTreeSet<Disk>,
    pub habits: Habits,
}

pub(super) fn shared(nodes: &[NodeStorage], code: &Code) -> Vec<String> {
    let on_disks = nodes.iter().map(|node| &node.disks);
    let warn = |group: BTreeSet<usize>| {
        let names: Vec<&str> = group.iter().map(|index| nodes[*index].name.as_str()).collect();
        together(&names, "one device", code)
    };
    groups(on_disks).into_iter().filter_map(warn).collect()
}

/// The warning for nodes that are all on `host`, unless the code can bear that.
pub(super) fn together(names: &[&str], host: &str, code: &Code) -> Option<String> {
    let nodes = Some(names.len()).filter(|nodes| *nodes > 1)?;
    let risk = match (nodes > code.t(), nodes >= code.d()) {
        (true, true) => "Whoever gets it may read data, and losing it may lose the volume",
        (true, false) => "Whoever gets it may read data",
        (false, true) => "Losing it may lose the volume",
        (false, false) => return None,
    };
    let names = names.join(", ");
    Some(format!(
        "{nodes} nodes are on {host} ({names}). {risk}. Give each node a disk or provider of its own"
    ))
}

/// For each disk, the positions of those that use it. A group that another contains is left out.
pub(super) fn groups<'a>(users: impl Iterator<Item = &'a BTreeSet<Disk>>) -> Vec<BTreeSet<usize>> {
    let mut by_disk: BTreeMap<&Disk, BTreeSet<usize>> = BTreeMap::new();
    for (index, disks) in users.enumerate() {
        for disk in disks {
            by_disk.entry(disk).or_default().insert(index);
        }
    }
    let groups: BTreeSet<BTreeSet<usize>> = by_disk.into_values().collect();
    let is_largest = |group: &&BTreeSet<usize>| {
        !groups.iter().any(|other| other.len() > group.len() && other.is_superset(group))
    };
    groups.iter().filter(is_largest).cloned().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_set_of_nodes_that_one_disk_takes_with_it_is_named_once() {
        let users: [&[u64]; 5] = [&[1, 2, 3], &[1, 2], &[2, 4], &[4], &[5]];
        let users = users.map(|disks| disks.iter().copied().map(Disk::Unseen).collect());
        let groups: Vec<Vec<usize>> =
            groups(users.iter()).into_iter().map(Vec::from_iter).collect();
        assert_eq!(groups, [vec![0, 1, 2], vec![2, 3], vec![4]]);
    }
}
