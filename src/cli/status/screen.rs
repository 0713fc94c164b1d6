//! `status` for people.

use super::{Report, state_name, summary};
use crate::cli::guarantees;
use crate::cli::output::{self, count};
use crate::cli::volume::Naming;
use crate::text::{self, size};
use crate::volume::{EarlierStates, NodeStatus};

const BAR_CELLS: u64 = 10;

pub(super) fn render(report: &Report) -> String {
    let next = match report.next_step() {
        Some(step) => step.to_string(),
        None => "Nothing needs doing.".into(),
    };
    let upgrade = report.upgrade().map(|step| format!("\n\n{step}")).unwrap_or_default();
    format!("{}\n\n{}\n\n{next}{upgrade}", overview(report), nodes(report))
}

fn overview(report: &Report) -> String {
    let status = &report.status;
    let place = match &report.naming {
        Naming::Mounted { point, .. } => format!("mounted on {}", text::escape(point)),
        Naming::Directories => "not mounted".into(),
    };
    let (secrecy, tolerate) = report.guarantees();
    let mut rows = vec![
        ("State", summary(status)),
        ("Volume", format!("{}, {place}", status.volume)),
        ("Code", guarantees::in_letters(&report.code)),
        (
            "Promise",
            format!("secret from any {}, survives the loss of {tolerate}", count(secrecy, "node")),
        ),
    ];
    rows.push(("Rests on", guarantees::basis(report.is_compact()).into()));
    if report.has_passphrase() {
        rows.push(("Passphrase", guarantees::WITH_PASSPHRASE.into()));
    } else if report.designs().any(|design| design.passphrase) {
        rows.push(("Passphrase", "Only some data is under it, until all has moved.".into()));
    }
    if let Some((moving, old)) = status.migration.as_ref().zip(report.old_code.as_ref()) {
        let total = moving.moved_bytes.saturating_add(moving.remaining_bytes);
        let moved = size(moving.moved_bytes);
        let total = size(total);
        let old = guarantees::in_letters(old);
        rows.push(("Reshape", format!("{moved} of {total} moved from {old}")));
    }
    if report.error.is_none() {
        let used = size(status.space.used);
        let available = size(status.space.available);
        rows.push(("Space", format!("{used} used, {available} available")));
        if status.unsent_bytes > 0 {
            rows.push(("To send", size(status.unsent_bytes)));
        }
        if status.is_listing {
            rows.push(("Inventory", "under way; a loss in older folders may not show yet".into()));
        }
        rows.push(("Earlier", earlier(&status.earlier)));
        let scrubbed = status.last_scrub.map(|seconds| output::date(seconds as i64));
        rows.push(("Scrubbed", scrubbed.unwrap_or("never".into())));
    }
    rows.extend(status.read_only_reason.clone().map(|reason| ("Read-only", reason)));
    if let Some(following) = &status.following {
        let behind = following.problem.as_ref().map(|problem| format!("behind: {problem}"));
        rows.push((
            "Follower",
            behind.unwrap_or("shows the newest commit that it can read".into()),
        ));
    }
    for node in &status.nodes {
        let path = text::escape(&node.path);
        rows.extend(node.problem.as_ref().map(|problem| ("Away", format!("{path}: {problem}"))));
    }
    for node in status.nodes.iter().filter(|node| node.slow) {
        let path = text::escape(&node.path);
        rows.push(("Slow", format!("{path} lags behind the others, so reads prefer those")));
    }
    for node in &status.unpurged {
        rows.push(("Old shares", format!("node {node} was away when it was removed; wipe it")));
    }
    let rows = rows.into_iter().map(|(topic, text)| vec![topic.into(), text]);
    output::table(&rows.collect::<Vec<_>>())
}

fn earlier(states: &EarlierStates) -> String {
    let kept = format!("{} kept in {}", count(states.count, "state"), size(states.bytes));
    match states.kept_for.len() {
        _ if states.given_up => {
            format!("{kept}; the last that every node holds was given up for space")
        }
        0 => kept,
        behind => format!("{kept}, with all data for {} behind", count(behind, "node")),
    }
}

fn nodes(report: &Report) -> String {
    let nodes = &report.status.nodes;
    let load = |node: &NodeStatus| u128::from(node.read_bytes) + u128::from(node.written_bytes);
    let busiest = nodes.iter().map(load).max().unwrap_or(0).max(1);
    let heading = ["NODE", "STATE", "STORED", "READ", "WRITTEN", "REQUESTS", "ERRORS", "LOAD"];
    let mut rows = vec![heading.map(String::from).to_vec()];
    for node in nodes {
        let cells = (load(node) * u128::from(BAR_CELLS) + busiest / 2) / busiest;
        let leaving = if node.leaving { ", leaving" } else { "" };
        let old = if node.holds_old_shares { ", holds old shares" } else { "" };
        let doubt = if node.doubt.is_some() { ", in doubt" } else { "" };
        rows.push(vec![
            if node.path.is_empty() { node.id.to_string() } else { text::escape(&node.path) },
            format!("{}{leaving}{old}{doubt}", state_name(node.state)),
            size(node.stored_bytes),
            size(node.read_bytes),
            size(node.written_bytes),
            node.requests.total().to_string(),
            node.errors.to_string(),
            "█".repeat(cells as usize),
        ]);
    }
    if report.error.is_some() {
        // The headers alone tell nothing beyond the state.
        rows.iter_mut().for_each(|row| row.truncate(2));
    }
    output::table(&rows)
}
