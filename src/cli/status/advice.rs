//! What a volume's state means, and what to do about it.

use std::fmt;

use crate::cli::output::{count, quote};
use crate::cli::volume::Naming;
use crate::text;
use crate::volume::{Doubt, Features, Health, NodeState, NodeStatus, Status};

pub struct Step {
    /// A sentence that leads up to the command.
    pub advice: String,
    pub command: String,
}

impl fmt::Display for Step {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:\n  {}", self.advice, self.command)
    }
}

pub fn summary(status: &Status) -> String {
    match (status.health, status.margin) {
        (Health::Failed, _) => "failed: some data cannot be read".into(),
        (Health::Healthy, 0) => "healthy: no node may be lost".into(),
        (Health::Healthy, margin) => format!("healthy: {} may be lost", count(margin, "node")),
        (Health::Degraded, 0) => {
            "degraded: all data is readable, but no more nodes may be lost".into()
        }
        (Health::Degraded, margin) => {
            format!(
                "degraded: all data is readable, and {} may be lost",
                count(margin, "more node")
            )
        }
    }
}

/// `secfs`, then `words`, then the volume, ready to paste into a shell.
pub fn command_for(words: &str, status: &Status, naming: &Naming) -> String {
    let volume = match naming {
        Naming::Mounted { point, .. } => quote(point),
        Naming::Directories => {
            let mut seen = std::collections::HashSet::new();
            let paths = status.nodes.iter().map(|node| &node.path);
            let paths = paths.filter(|path| !path.is_empty() && seen.insert(*path));
            paths.map(|path| quote(path)).collect::<Vec<_>>().join(" ")
        }
    };
    format!("secfs {words} {volume}")
}

pub fn next_step(status: &Status, naming: &Naming) -> Option<Step> {
    use NodeState::{Forked, Full, Missing, Unresponsive, Unwritable};
    let step = |advice: String, words: &str| {
        Some(Step { advice, command: command_for(words, status, naming) })
    };
    let those = |states: &[NodeState]| {
        let nodes: Vec<_> =
            status.nodes.iter().filter(|node| states.contains(&node.state)).collect();
        (!nodes.is_empty()).then_some(nodes)
    };
    if status.health == Health::Failed {
        return match those(&[Missing, Unresponsive]) {
            Some(away) => {
                let unnamed = away.iter().any(|node| node.path.is_empty());
                let words = if unnamed { "scrub MORE_DIRS..." } else { "scrub" };
                step(format!("Bring back {}, then check", names(&away)), words)
            }
            None => step("List the files that must be restored from elsewhere".into(), "scrub"),
        };
    }
    if let Some(forked) = those(&[Forked]) {
        let advice = format!(
            "Another history of this volume is on {}. Move it aside, then rebuild",
            names(&forked)
        );
        return step(advice, &repair_onto(&forked, status));
    }
    if let Some((advice, words)) = status.nodes.iter().find_map(vouching) {
        return step(advice, &words);
    }
    let lost = those(&[Missing]).unwrap_or_default();
    let lost: Vec<_> = lost.into_iter().filter(|node| !node.leaving).collect();
    if !lost.is_empty() {
        let advice = format!(
            "Bring back {}. If that cannot be done, put working storage there and rebuild",
            names(&lost)
        );
        return step(advice, &repair_onto(&lost, status));
    }
    if let Some(ailing) = those(&[Unresponsive, Unwritable]) {
        return step(format!("See to the storage under {}, then", names(&ailing)), "repair");
    }
    if let Some(full) = those(&[Full]) {
        return step(format!("Delete files or make room under {}, then", names(&full)), "repair");
    }
    if status.migration.is_some() {
        return match naming {
            Naming::Mounted { .. } => step("The daemon is moving data. To watch".into(), "reshape"),
            Naming::Directories => step("Finish moving the data".into(), "reshape"),
        };
    }
    if status.health == Health::Degraded {
        return step("Rewrite the bad and missing shares".into(), "repair");
    }
    None
}

/// For a volume whose newest state is refused, while an earlier one opens.
pub fn rewinding(status: &Status) -> Step {
    Step {
        advice:
            "Bring back the absent nodes. If that cannot be done, see which earlier states these \
                 can open"
                .into(),
        command: command_for("rewind --list", status, &Naming::Directories),
    }
}

/// An upgrade cannot be undone and is never urgent, so it is not a next step that a script may follow.
pub fn upgrading(status: &Status, naming: &Naming) -> Option<Step> {
    (status.features != Features::ALL.names()).then(|| Step {
        advice: "The volume has an older format, which holds its commits only once. When no older \
                 release has to open it any more"
            .into(),
        command: command_for("upgrade", status, naming),
    })
}

/// The advice and the words of the command for a directory that needs a person's word.
fn vouching(node: &NodeStatus) -> Option<(String, String)> {
    let path = text::escape(&node.path);
    let id = node.id;
    let problem = match node.doubt? {
        Doubt::WeakProof { in_own_place: true } => {
            let advice = format!(
                "{path} has no current header, as after missing a refresh, so it is not written \
                 to. If it is still the same storage"
            );
            return Some((advice, "repair".into()));
        }
        Doubt::WeakProof { in_own_place: false } => "has no current header to prove it",
        Doubt::InPlaceOf(_) => "stands where another node was",
    };
    let was = text::escape(&node.last_path);
    let advice = format!(
        "{path} shows files of the node that was at {was}, but {problem}, so it is not written to. \
         Bring each node back to its place. Only if you moved that one here yourself"
    );
    Some((advice, format!("replace {id} {}", quote(&node.path))))
}

fn names(nodes: &[&NodeStatus]) -> String {
    let name = |node: &&NodeStatus| match &node.path[..] {
        [] => format!("node {}", node.id),
        path => text::escape(path),
    };
    nodes.iter().map(name).collect::<Vec<_>>().join(", ")
}

/// Each node goes where it was last seen, unless another node has taken that place.
fn repair_onto(nodes: &[&NodeStatus], status: &Status) -> String {
    let flags = nodes.iter().map(|node| {
        let taken = status.nodes.iter().any(|other| other.id != node.id && other.path == node.path);
        if taken || node.path.is_empty() {
            " --onto NEWDIR".into()
        } else {
            format!(" --onto {}", quote(&node.path))
        }
    });
    format!("repair{}", flags.collect::<String>())
}
