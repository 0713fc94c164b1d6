//! `status` for people.

use crate::base::text::{self, size};
use crate::cli::report::{
    Naming, StatusReport, explain_stray, guarantees, node_name, space, state_name, summary,
};
use crate::cli::terminal::{Tone, count, page};
use crate::cli::volume::names;
use crate::volume::{
    EarlierStates, Health, NodeFault, NodeState, NodeStatus, Recipient, Status, paths,
};

const BAR_CELLS: u128 = 10;

type TopicRow = (&'static str, String);

pub(super) fn render(report: &StatusReport) -> String {
    let status = &report.status;
    let mut parts = vec![page::topics(&overview(report), 0), nodes(report)];
    let mut remarks: Vec<String> =
        status.strays.iter().map(|it| explain_stray(it, status)).collect();
    let mut is_all_well = remarks.is_empty();
    if report.error.is_none() {
        parts.extend(requests(status));
        let nearly_full = space::nearly_full(status);
        is_all_well &= nearly_full.is_none();
        remarks.extend(nearly_full);
        remarks.extend(space::bound(status));
    }
    parts.extend(remarks.iter().map(|remark| page::paragraph(remark, 0)));
    match report.next_step() {
        Some(step) => parts.push(step.for_screen()),
        None if is_all_well => parts.push("Nothing needs doing.".into()),
        None => {}
    }
    parts.extend(report.upgrade().map(|step| step.for_screen()));
    parts.join("\n\n")
}

fn overview(report: &StatusReport) -> Vec<TopicRow> {
    let status = &report.status;
    let tone = match status.health {
        Health::Healthy => Tone::Good,
        Health::Degraded => Tone::Warning,
        Health::Failed => Tone::Bad,
    };
    let health = status.health.name();
    let state = summary(status).replacen(health, &page::paint(health, tone), 1);
    let name = names::of(status.volume).first().map(|(name, _)| name.to_string());
    let place = match &report.naming {
        Naming::Mounted { point, .. } if status.is_opened_read_only => {
            format!("mounted read-only on {}", text::escape(point))
        }
        Naming::Mounted { point, .. } => format!("mounted on {}", text::escape(point)),
        Naming::Directories | Naming::Named(_) => "not mounted".into(),
    };
    let volume = format!("{}, {place}", name.unwrap_or(status.volume.to_string()));
    let mut rows = vec![("State", state), ("Volume", volume)];
    rows.extend(promises(report));
    if report.error.is_none() {
        rows.extend(contents(status));
    }
    rows.extend(status.read_only_reason.clone().map(|reason| ("Read-only", reason)));
    if let Some(following) = &status.following {
        let behind = following.problem.as_ref().map(|problem| format!("behind: {problem}"));
        let current = "shows the newest commit that it can read";
        rows.push(("Follower", behind.unwrap_or(current.into())));
    }
    for node in &status.unpurged {
        rows.push(("Old shares", format!("node {node} was away when it was removed; wipe it")));
    }
    rows
}

fn promises(report: &StatusReport) -> Vec<TopicRow> {
    let (secrecy, tolerate) = report.guarantees();
    let layout =
        format!("{} nodes, with secrecy {secrecy} and tolerance {tolerate}", report.code.n());
    let basis = guarantees::basis(report.is_compact());
    let mut rows = vec![("Layout", layout), ("Rests on", basis.into())];
    if report.has_passphrase() {
        rows.push(("Passphrase", guarantees::WITH_PASSPHRASE.into()));
    } else if report.designs().any(|design| design.passphrase) {
        rows.push(("Passphrase", "Only some data is under it, until all has moved.".into()));
    }
    let keys = report.status.recipients.as_ref();
    if keys.is_some_and(|it| it.signs(Recipient::Passphrase) && !it.all_sign()) {
        let advice = "It would open a forged lock, until `secfs upgrade` has been run with it.";
        rows.push(("Recovery key", advice.into()));
    }
    if let Some(moving) = &report.status.migration {
        let total = moving.moved_bytes.saturating_add(moving.remaining_bytes);
        rows.push(("Reshape", format!("{} of {} moved", size(moving.moved_bytes), size(total))));
    }
    rows
}

fn contents(status: &Status) -> Vec<TopicRow> {
    let mut rows = vec![("Space", space::in_short(status))];
    if status.unsent_bytes > 0 {
        rows.push(("To send", size(status.unsent_bytes)));
    }
    if status.is_listing {
        rows.push(("Inventory", "under way; a loss in older folders may not show yet".into()));
    }
    rows.push(("Earlier", earlier(&status.earlier)));
    let date = status.last_scrub.map_or("never".into(), |seconds| text::date(seconds as i64));
    let scrubbed = match status.scrubbed_percent {
        Some(percent) => format!("{date}; an unfinished scrub is at {percent}%"),
        None => date,
    };
    rows.push(("Scrubbed", scrubbed));
    rows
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

fn state(node: &NodeStatus) -> String {
    let word = match node.absence() {
        Some(NodeFault::Forbidden) => "no access",
        Some(NodeFault::NotGiven) if !node.path.is_empty() => "not given",
        _ => state_name(node.state),
    };
    let tone = match node.state {
        NodeState::Healthy => Tone::Good,
        NodeState::Stale | NodeState::Full | NodeState::Unwritable => Tone::Warning,
        _ => Tone::Bad,
    };
    page::paint(word, tone)
}

/// What there is to say of a node beside its state.
fn notes(node: &NodeStatus) -> Vec<String> {
    let cause = node.absence().map(|absence| match &node.path[..] {
        [] => "none of the given directories shows it".into(),
        _ => absence.to_string(),
    });
    let quarantine = node.quarantine().map(ToString::to_string);
    let facts = [
        (node.leaving, "it is leaving the volume"),
        (node.holds_old_shares, "it still holds old shares"),
        (quarantine.is_some(), quarantine.as_deref().unwrap_or_default()),
        (node.slow, "it is slow, so reads prefer the others"),
    ];
    let facts = facts.into_iter().filter(|(holds, _)| *holds).map(|(_, fact)| fact.into());
    cause.into_iter().chain(facts).collect()
}

fn nodes(report: &StatusReport) -> String {
    let nodes = &report.status.nodes;
    let load = |node: &NodeStatus| {
        u128::from(node.counters.read_bytes) + u128::from(node.counters.written_bytes)
    };
    let busiest = nodes.iter().map(load).max().unwrap_or(0).max(1);
    let mut rows = page::heading(["NODE", "STATE", "STORED", "FREE", "ERRORS", "LOAD"]);
    for node in nodes {
        let mut row = vec![node_name(node), state(node)];
        if node.state != NodeState::Missing {
            let cells = (load(node) * BAR_CELLS + busiest / 2) / busiest;
            row.extend([
                size(node.stored_bytes),
                space::free_bytes(node).map_or("-".into(), size),
                node.counters.errors.to_string(),
                "█".repeat(cells as usize),
            ]);
        }
        rows.push(row);
    }
    if report.error.is_some() {
        // The headers alone tell nothing beyond the state.
        rows.iter_mut().for_each(|row| row.truncate(2));
    }
    let mut lines = page::rows_of_paths(&rows);
    for (line, node) in lines[1..].iter_mut().zip(nodes) {
        for note in notes(node) {
            *line += &format!("\n{}", page::paragraph(&note, 2));
        }
    }
    lines.join("\n")
}

/// For a volume with nodes at providers, who may charge for them.
fn requests(status: &Status) -> Option<String> {
    let mut rows = page::heading(["SINCE OPENING", "READ", "WRITTEN", "REQUESTS"]);
    for node in &status.nodes {
        let [read, written] = [node.counters.read_bytes, node.counters.written_bytes].map(size);
        rows.push(vec![node_name(node), read, written, node.counters.requests.total().to_string()]);
    }
    let is_url = |node: &NodeStatus| paths::is_url(paths::from_bytes(&node.path));
    status.nodes.iter().any(is_url).then(|| page::rows_of_paths(&rows).join("\n"))
}
