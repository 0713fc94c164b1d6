//! The sentences that a volume's history is told in.

use crate::base::text::{self, size};
use crate::store::{self, Findings, NodeId, Reshape};

/// Of a scrub or a repair.
pub fn findings(what: &str, findings: &Findings) -> String {
    let mut clauses = vec![format!("{} checked", size(findings.checked_bytes))];
    let sizes = [
        (findings.skipped_bytes, "checked before an interruption"),
        (findings.repaired_bytes, "rewritten"),
        (findings.unreadable_bytes, "unreadable"),
    ];
    for (bytes, fate) in sizes.into_iter().filter(|(bytes, _)| *bytes > 0) {
        clauses.push(format!("{} {fate}", size(bytes)));
    }
    let name = |id: &NodeId| {
        let node = findings.status.nodes.iter().find(|node| node.id == *id);
        node.map_or(format!("node {id}"), |node| text::escape(&node.path))
    };
    for (node, count) in &findings.bad_shares {
        clauses.push(format!("{count} bad or missing shares on {}", name(node)));
    }
    for (node, _) in &findings.unchecked_shares {
        clauses.push(format!("{} not reached", name(node)));
    }
    let health = findings.status.health.name();
    format!("the {what} has ended, and the volume is {health}: {}", clauses.join(", "))
}

pub fn failure(what: &str, error: &store::Error) -> String {
    match error {
        store::Error::Interrupted => format!("the {what} was interrupted"),
        _ => format!("the {what} has failed: {error}"),
    }
}

/// `old_code` is the design that is being left, as it is stored.
pub fn move_begun(reshape: &Reshape, old_code: &[u8]) -> String {
    let design = &reshape.design;
    if reshape.add.is_empty() && reshape.remove.is_empty() && design.to_bytes() == old_code {
        return "a refresh has begun".into();
    }
    format!(
        "a reshape has begun, to {} nodes with secrecy {} and tolerance {}{}{}",
        design.n(),
        design.t(),
        design.d() - 1,
        if design.compact { ", compact" } else { "" },
        if design.passphrase { ", with a passphrase" } else { "" },
    )
}
