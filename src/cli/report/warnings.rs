//! What the user should hear about where the nodes are, and about their state.

use super::advice::{self, Naming};
use crate::base::text;
use crate::cli::placement;
use crate::code::Design;
use crate::volume::{EntropySource, Health, Location, NodeFault, Status, Stray, paths};

pub const BESIDE_WRITER: &str = "a writer elsewhere is at work on the volume. This mount shows one \
    state, whose files the writer may delete at any time. --follow keeps up with it";

/// For a new directory at `path` that lies with another node's `place`.
pub fn on_two_shares(path: &str, place: &str) -> String {
    format!(
        "{path} lies with {place}, where another node is or was. Whoever has both gets two shares \
         of everything, which counts as two nodes against the secrecy"
    )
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
    let mut warnings = code.map(|code| placement::warnings(status, code.t())).unwrap_or_default();
    warnings.extend(on_strays(status, &[]));
    warnings.extend(status.nodes.iter().filter_map(|node| {
        // What a server says is among the warnings of opening.
        let is_told = paths::from_bytes(&node.path).is_relative();
        let absence = node.absence().filter(|it| !is_told && **it != NodeFault::NotGiven)?;
        Some(format!("{}: {absence}", text::escape(&node.path)))
    }));
    if status.health != Health::Healthy {
        let next = advice::next_step(status, naming).map(|step| format!(". {step}"));
        warnings.push(format!(
            "the volume is {}{}",
            advice::summary(status),
            next.unwrap_or_default()
        ));
    }
    if let Some(reason) = &status.read_only_reason {
        warnings.push(format!("the volume is read-only: {reason}"));
    }
    warnings
}

/// For the given directories that are no nodes, unless they are about to become some.
pub fn on_strays(status: &Status, joining: &[Location]) -> Vec<String> {
    let is_joining =
        |it: &Stray| joining.iter().any(|new| new.given() == paths::from_bytes(&it.path));
    let strays = status.strays.iter().filter(|stray| !is_joining(stray));
    strays.map(|stray| advice::explain_stray(stray, status)).collect()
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
