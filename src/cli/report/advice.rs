//! What a volume's state means, and what to do about it. Every command here runs as it stands.

use std::fmt;

use super::space;
use crate::base::text::{self, quote};
use crate::cli::terminal::{count, page};
use crate::volume::{
    Features, Health, NodeFault, NodeState, NodeStatus, Recipient, Status, Stray, VolumeName, paths,
};

pub struct NextStep {
    /// A sentence that leads up to the command.
    pub advice: String,
    pub command: String,
}

impl NextStep {
    pub fn for_screen(&self) -> String {
        let advice = page::paragraph(&format!("{}:", self.advice), 0);
        format!("{advice}\n{}", page::command(&self.command))
    }
}

impl fmt::Display for NextStep {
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
    let only_reads = ["status", "scrub"].contains(&words);
    match naming {
        Naming::Named(name) => format!("secfs {words} {name}"),
        Naming::Directories => format!("secfs {words} {}", directories(status)),
        // A follower's nodes are for its writer to change.
        Naming::Mounted { point, .. } if status.following.is_some() => {
            format!("secfs status {}", quote(point))
        }
        Naming::Mounted { point, .. } if status.is_opened_read_only && !only_reads => {
            format!("secfs unmount {} && secfs {words} {}", quote(point), directories(status))
        }
        Naming::Mounted { point, .. } => format!("secfs {words} {}", quote(point)),
    }
}

/// Where the nodes are or were. If that is not known of all, any of the strays may be one.
fn directories(status: &Status) -> String {
    let mut paths: Vec<&Vec<u8>> = status.nodes.iter().map(|node| &node.path).collect();
    if paths.iter().any(|path| path.is_empty()) {
        paths.extend(status.strays.iter().map(|stray| &stray.path));
    }
    let mut seen = std::collections::HashSet::new();
    paths.retain(|path| !path.is_empty() && seen.insert(*path));
    text::quote_paths(paths.into_iter().map(|path| paths::from_bytes(path)))
}

/// Names the argument, and the node that it may have been meant for.
pub fn explain_stray(stray: &Stray, status: &Status) -> String {
    let unused = format!("{} is not used: {}.", quote(&stray.path), stray.absence);
    let likeness = |node: &&NodeStatus| {
        let same = |(left, right): &(&u8, &u8)| left == right;
        let start = node.path.iter().zip(&stray.path).take_while(same).count();
        start + node.path.iter().rev().zip(stray.path.iter().rev()).take_while(same).count()
    };
    let Some(meant) = absent_for(status, &NodeFault::NotGiven).into_iter().max_by_key(likeness)
    else {
        return unused;
    };
    let path = quote(&meant.path);
    if paths::from_bytes(&meant.path).starts_with(paths::from_bytes(&stray.path)) {
        format!("{unused} The node lies below it, in {path}.")
    } else {
        format!("{unused} Did you mean {path}?")
    }
}

/// Those of which it is known where they were.
fn absent_for<'a>(status: &'a Status, cause: &NodeFault) -> Vec<&'a NodeStatus> {
    let known = status.nodes.iter().filter(|node| !node.path.is_empty());
    known.filter(|node| node.absence() == Some(cause)).collect()
}

pub fn next_step(status: &Status, naming: &Naming) -> Option<NextStep> {
    use NodeState::{Forked, Full, Missing, Unresponsive, Unwritable};
    let step = |advice: String, words: &str| {
        let advice = match status.following {
            Some(_) => {
                "This mount only follows. Mend the volume where it is written, then check".into()
            }
            None => advice,
        };
        Some(NextStep { advice, command: command_for(words, status, naming) })
    };
    let those = |states: &[NodeState]| {
        let nodes: Vec<_> =
            status.nodes.iter().filter(|node| states.contains(&node.state)).collect();
        (!nodes.is_empty()).then_some(nodes)
    };
    let forbidden = absent_for(status, &NodeFault::Forbidden);
    if !forbidden.is_empty() {
        let advice = format!(
            "Check the owner and the mode of {}. Once this user may read and write there",
            names(&forbidden)
        );
        return step(advice, "status");
    }
    let left_out = absent_for(status, &NodeFault::NotGiven);
    if let (Naming::Named(name), [_, ..]) = (naming, &left_out[..]) {
        return Some(NextStep {
            advice: format!("The name {name} leaves out {}. To correct that", names(&left_out)),
            command: command_for(&format!("import --name {name}"), status, &Naming::Directories),
        });
    }
    if status.health == Health::Failed {
        return match those(&[Missing, Unresponsive]) {
            Some(away) if away.iter().any(|node| node.path.is_empty()) => {
                let advice =
                    "Bring back the absent nodes, and add any that this leaves out. Then check";
                step(advice.into(), "scrub")
            }
            Some(away) => step(format!("Bring back {}, then check", names(&away)), "scrub"),
            None => step("List the files that must be restored from elsewhere".into(), "scrub"),
        };
    }
    if let Some(forked) = those(&[Forked]) {
        let problem = format!("Another history of this volume is on {}.", names(&forked));
        let (advice, words) = rebuilding(&forked, status, "Move it aside, then rebuild");
        return step(format!("{problem} {advice}"), &words);
    }
    if let Some((advice, words)) = status.nodes.iter().find_map(|node| vouching(node, status)) {
        return step(advice, &words);
    }
    let lost = those(&[Missing]).unwrap_or_default();
    let lost: Vec<_> = lost.into_iter().filter(|node| !node.leaving).collect();
    if !lost.is_empty() {
        let (advice, words) = bringing_back(&lost, status);
        return step(advice, &words);
    }
    if let Some(ailing) = those(&[Unresponsive, Unwritable]) {
        return step(format!("See to the storage under {}, then", names(&ailing)), "repair");
    }
    if let Some(advice) = space::lacking(status) {
        return step(advice, "repair");
    }
    if let Some(full) = those(&[Full]) {
        return step(format!("Delete files or make room under {}, then", names(&full)), "repair");
    }
    if status.migration.is_some() {
        return match naming {
            Naming::Mounted { .. } => step("The daemon is moving data. To watch".into(), "reshape"),
            _ => step("Finish moving the data".into(), "reshape"),
        };
    }
    if status.health == Health::Degraded {
        return step("Rewrite the bad and missing shares".into(), "repair");
    }
    None
}

/// For a volume whose newest state is refused, while an earlier one opens.
pub fn rewinding(status: &Status) -> NextStep {
    NextStep {
        advice:
            "Bring back the absent nodes. If that cannot be done, see which earlier states these \
                 can open"
                .into(),
        command: command_for("rewind --list", status, &Naming::Directories),
    }
}

/// An upgrade cannot be undone and is never urgent, so it is not a next step that a script may follow.
pub fn upgrading(status: &Status, naming: &Naming) -> Option<NextStep> {
    let advice = if !status.features.iter().any(|name| name == "double-commits") {
        "The volume has an older format, which holds its commits only once"
    } else if status.recipients.as_ref().is_some_and(|it| !it.signs(Recipient::Passphrase)) {
        "The volume has a lock of the old kind, which anyone with enough nodes can forge"
    } else if status.features != Features::ALL.names() {
        "The volume has an older format"
    } else {
        return None;
    };
    status.following.is_none().then(|| NextStep {
        advice: format!("{advice}. When no older release has to open it any more"),
        command: command_for("upgrade", status, naming),
    })
}

/// For a passphrase or a recovery key that would open a lock that someone else has made.
pub fn signing(status: &Status, naming: &Naming) -> Option<NextStep> {
    let keys = status.recipients.as_ref().filter(|keys| !keys.all_sign())?;
    let advice = if keys.signs(Recipient::Passphrase) {
        "the recovery key still works, but would also open a lock that someone with enough nodes has \
         forged, with only a warning. Replace it with `secfs passphrase change --new-recovery-key`, \
         or give it in place of the passphrase to"
    } else {
        "the passphrase has a lock of the old kind, which anyone with enough nodes can forge. When no \
         older release has to open the volume, give the passphrase to"
    };
    Some(NextStep { advice: advice.into(), command: command_for("upgrade", status, naming) })
}

/// The advice and the words of the command for a directory that needs a person's word.
fn vouching(node: &NodeStatus, status: &Status) -> Option<(String, String)> {
    let path = text::escape(&node.path);
    let id = node.id;
    let was = text::escape(&node.last_path);
    let vouch = format!("replace {id} {}", quote(&node.path));
    let problem = match node.quarantine()? {
        NodeFault::Replaced if status.nodes.iter().any(|other| other.path == node.last_path) => {
            let advice = format!(
                "{path} was replaced, so it is only read, and another node is now at {was}. To go \
                 back to it"
            );
            return Some((advice, vouch));
        }
        NodeFault::Replaced => {
            let advice = format!(
                "{path} was replaced by {was}, so it is only read. To go back to it, give it as \
                 the new directory below. Otherwise bring back {was}, or put working storage \
                 there. This takes in what is there, and rebuilds what is not"
            );
            return Some((advice, format!("replace {id} {}", quote(&node.last_path))));
        }
        NodeFault::WeakProof { in_own_place: true } => {
            let advice = format!(
                "{path} has no current header, as after missing a refresh, so it is not written \
                 to. If it is still the same storage"
            );
            return Some((advice, "repair".into()));
        }
        NodeFault::WeakProof { in_own_place: false } => {
            "has no current header and share to prove it"
        }
        _ => "stands where another node was",
    };
    let advice = format!(
        "{path} shows files of the node that was at {was}, but {problem}, so it is not written to. \
         Bring each node back to its place. Only if you moved that one here yourself"
    );
    Some((advice, vouch))
}

pub fn node_name(node: &NodeStatus) -> String {
    if node.path.is_empty() { format!("node {}", node.id) } else { text::escape(&node.path) }
}

fn names(nodes: &[&NodeStatus]) -> String {
    nodes.iter().copied().map(node_name).collect::<Vec<_>>().join(", ")
}

/// `repair --onto` takes in a node that is whole, and rebuilds one that is not there.
fn bringing_back(lost: &[&NodeStatus], status: &Status) -> (String, String) {
    let is_left_out =
        |node: &&NodeStatus| node.absence() == Some(&NodeFault::NotGiven) && !node.path.is_empty();
    let (left_out, gone): (Vec<_>, Vec<_>) = lost.iter().copied().partition(is_left_out);
    let mut sentences = Vec::new();
    if !left_out.is_empty() {
        sentences.push(format!("The given directories leave out {}.", names(&left_out)));
    }
    let remedy = if gone.is_empty() {
        "This takes in what is there, and rebuilds what is not"
    } else {
        sentences.push(format!("Bring back {}.", names(&gone)));
        "If that cannot be done, put working storage there and rebuild"
    };
    let (advice, words) = rebuilding(lost, status, remedy);
    sentences.push(advice);
    (sentences.join(" "), words)
}

/// Each node goes where it was last seen. If another has taken that place, only a person can choose.
fn rebuilding(nodes: &[&NodeStatus], status: &Status, remedy: &str) -> (String, String) {
    let has_place = |node: &&&NodeStatus| {
        let is_taken = status.nodes.iter().any(|it| it.id != node.id && it.path == node.path);
        !is_taken && !node.path.is_empty()
    };
    let flags: String = nodes
        .iter()
        .filter(has_place)
        .map(|node| format!(" --onto {}", quote(&node.path)))
        .collect();
    if flags.is_empty() {
        let advice =
            "To rebuild, choose a new directory and give it to `secfs repair --onto`. Then check";
        return (advice.into(), "status".into());
    }
    (remedy.into(), format!("repair{flags}"))
}

pub fn state_name(state: NodeState) -> &'static str {
    match state {
        NodeState::Healthy => "healthy",
        NodeState::Stale => "stale",
        NodeState::Damaged => "damaged",
        NodeState::Full => "full",
        NodeState::Unwritable => "unwritable",
        NodeState::Unresponsive => "unresponsive",
        NodeState::Forked => "forked",
        NodeState::Missing => "missing",
    }
}

/// How a further command would name the volume.
#[derive(Clone)]
pub enum Naming {
    Directories,
    Named(VolumeName),
    Mounted { point: Vec<u8>, daemon: i32 },
}
