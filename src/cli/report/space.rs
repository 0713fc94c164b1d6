//! What the figures for space mean.

use std::collections::BTreeMap;

use crate::base::text::{self, size};
use crate::volume::{NodeStatus, Status};

/// Object stores have no size, and say a petabyte. The volume's room is a part of that.
const BOUNDLESS_BYTES: u64 = 1 << 49;
/// A volume is nearly full when less than one part in so many is left.
const NEARLY_FULL_PARTS: u64 = 10;

/// What a node has free, if it says.
pub fn free_bytes(node: &NodeStatus) -> Option<u64> {
    node.free_bytes.filter(|bytes| *bytes < BOUNDLESS_BYTES)
}

fn is_bounded(status: &Status) -> bool {
    status.nodes.iter().any(|node| free_bytes(node).is_some())
}

pub fn in_short(status: &Status) -> String {
    let used = size(status.space.used);
    match is_bounded(status) {
        true => format!("{used} used, {} available", size(status.space.available)),
        false => format!("{used} used; the nodes name no limit"),
    }
}

/// For a new volume.
pub fn capacity(status: &Status) -> String {
    match is_bounded(status) {
        true => format!("There is room for {} of files.", size(status.space.available)),
        false => "The nodes name no limit.".into(),
    }
}

pub fn nearly_full(status: &Status) -> Option<String> {
    let space = status.space;
    let total = space.used.saturating_add(space.available).saturating_add(space.reclaimable);
    let left = total - space.used;
    let is_known =
        is_bounded(status) && status.read_only_reason.is_none() && lacking(status).is_none();
    let state = if left == 0 { "full" } else { "nearly full" };
    (is_known && left < total / NEARLY_FULL_PARTS).then(|| {
        format!(
            "The volume is {state}. Delete files or snapshots, make room on the nodes' disks, or \
             move nodes to larger ones with `secfs replace`."
        )
    })
}

/// Leads up to `secfs repair`, if the nodes are too full to store a deletion.
pub fn lacking(status: &Status) -> Option<String> {
    let short = status.nodes.iter().filter(|node| node.lacking_bytes > 0);
    let amount = |node: &NodeStatus| {
        format!("{} for {}", size(node.lacking_bytes), text::escape(&node.path))
    };
    let amounts: Vec<String> = short.map(amount).collect();
    (!amounts.is_empty()).then(|| {
        let unless = match status.is_opened_read_only {
            true => "Unless `secfs repair` finds enough leftovers to delete, free",
            false => "Free",
        };
        format!(
            "The nodes' disks are too full to be sure of storing a deletion. {unless} this much on \
             them, without touching the nodes' files: {}. Then",
            amounts.join(", ")
        )
    })
}

/// A sentence, if one disk has much less room for each of its nodes than every other.
pub fn bound(status: &Status) -> Option<String> {
    let mut disks = BTreeMap::<u64, Vec<&NodeStatus>>::new();
    for node in status.nodes.iter().filter(|node| !node.leaving) {
        if let Some(device) = node.device {
            disks.entry(device).or_default().push(node);
        }
    }
    let room = |nodes: &[&NodeStatus]| nodes[0].free_bytes.unwrap_or(0) / nodes.len() as u64;
    let mut disks: Vec<_> = disks.into_values().collect();
    disks.sort_by_key(|nodes| room(nodes));
    let [smallest, next, ..] = &disks[..] else { return None };
    let stored = smallest[0].stored_bytes;
    let [least, more] = [smallest, next].map(|nodes| room(nodes).saturating_add(stored));
    if least >= more / 3 * 2 {
        return None;
    }
    let paths: Vec<String> = smallest.iter().map(|node| text::escape(&node.path)).collect();
    let free = size(room(smallest));
    let subject = match &paths[..] {
        [path] => format!("The smallest node, {path}, bounds the volume. It has {free} free"),
        _ => format!(
            "{} share the smallest disk, which bounds the volume. Each has {free} free",
            paths.join(" and ")
        ),
    };
    Some(format!("{subject}, and every node stores the same amount."))
}
