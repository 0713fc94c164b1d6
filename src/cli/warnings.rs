//! What the user should hear about where the nodes are, and about their state.

use super::volume::Naming;
use super::{backends, status};
use crate::code::{Code, Design};
use crate::text;
use crate::volume::paths::Place;
use crate::volume::{EntropySource, Health, Status};

/// Before a command makes the directories `new` into nodes, of `volume` unless that is new too.
pub fn before_placing(new: &[Place], volume: Option<&Status>) -> Vec<String> {
    if new.is_empty() { Vec::new() } else { backends::of_new_nodes(new, volume) }
}

/// After a command that chose directories, or the code.
pub fn on_placing(status: &Status, code: &Code) -> Vec<String> {
    let mut warnings = backends::of_shared_devices(status, code);
    warnings.extend(backends::warnings(status, code.t()));
    warnings.extend(on_servers(status, code));
    warnings
}

/// After a command whose effect the settings of a server may defeat.
pub fn on_servers(status: &Status, code: &Code) -> Vec<String> {
    backends::servers::warnings(status, code)
}

/// When a command writes in this design, with randomness from `source`.
pub fn on_entropy(design: &Design, source: &EntropySource) -> Option<&'static str> {
    (design.compact && matches!(source, EntropySource::Device(_))).then_some(
        "on a compact volume the device gives only keys, and secrecy rests on AES all the same. For \
         secrecy that rests on the device alone, the volume must not be compact",
    )
}

/// After every `mount`.
pub fn on_mounting(status: &Status, naming: &Naming) -> Vec<String> {
    let code = Design::from_bytes(&status.code);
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
            "{} was away and still holds old shares. When it is back, `secfs repair` deletes them",
            text::escape(&node.path)
        )
    });
    let removed = status.unpurged.iter().map(|node| {
        format!("the removed node {node} was away and still holds old shares. Wipe it yourself")
    });
    members.chain(removed).collect()
}
