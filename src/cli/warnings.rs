//! What the user should hear about where the nodes are, and about their state.

use std::collections::BTreeMap;

use super::output::count;
use super::volume::Naming;
use super::{backends, status};
use crate::code::Code;
use crate::store::{Health, Status};
use crate::text;

/// After `init` and `reshape`, which choose the directories.
pub fn on_placing(status: &Status, code: &Code) -> Vec<String> {
    let mut by_device: BTreeMap<u64, Vec<String>> = BTreeMap::new();
    for node in &status.nodes {
        if let Some(device) = node.device {
            by_device.entry(device).or_default().push(text::escape(&node.path));
        }
    }
    let shared = by_device.values().filter(|paths| paths.len() > 1).filter_map(|paths| {
        let risk = match (paths.len() > code.t(), paths.len() >= code.d()) {
            (true, true) => "Whoever gets it may read data, and losing it may lose the volume",
            (true, false) => "Whoever gets it may read data",
            (false, true) => "Losing it may lose the volume",
            (false, false) => return None,
        };
        Some(format!(
            "{} are on one device ({}). {risk}. Give each node a disk or provider of its own",
            count(paths.len(), "node"),
            paths.join(", ")
        ))
    });
    shared.chain(backends::warnings(status, code.t())).collect()
}

/// After every `mount`.
pub fn on_mounting(status: &Status, naming: &Naming) -> Vec<String> {
    let code = Code::from_bytes(&status.code);
    let mut warnings = code.map(|code| backends::warnings(status, code.t())).unwrap_or_default();
    if status.health != Health::Healthy {
        let next = status::next_step(status, naming).map(|step| format!(". {step}"));
        warnings.push(format!(
            "the volume is {}{}",
            status::summary(status),
            next.unwrap_or_default()
        ));
    }
    if let Some(reason) = &status.read_only_reason {
        warnings.push(format!("the volume is read-only: {reason}"));
    }
    warnings
}

/// After `reshape` and `refresh`, which cannot delete from a node that is away.
pub fn on_old_shares(status: &Status) -> Vec<String> {
    let members = status.nodes.iter().filter(|node| node.holds_old_shares).map(|node| {
        format!(
            "{} was away and still holds old shares. They are deleted when it returns",
            text::escape(&node.path)
        )
    });
    let removed = status.unpurged.iter().map(|node| {
        format!("the removed node {node} was away and still holds old shares. Wipe it yourself")
    });
    members.chain(removed).collect()
}
