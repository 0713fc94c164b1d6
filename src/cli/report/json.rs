//! `status --json`. Keys may be added, but never removed or changed.

use serde_json::{Value, json};

use super::advice::{Naming, state_name};
use super::status::StatusReport;
use crate::base::text;
use crate::code::Design;
use crate::volume::{NodeFault, NodeStatus, Stray};

pub fn render(report: &StatusReport) -> Value {
    let status = &report.status;
    let (secrecy, tolerate) = report.guarantees();
    let mount = match &report.naming {
        Naming::Mounted { point, daemon } => json!({"point": text::escape(point), "pid": daemon}),
        Naming::Directories | Naming::Named(_) => Value::Null,
    };
    let reshape = status.migration.as_ref().zip(report.old_code.as_ref()).map(|(moving, old)| {
        json!({
            "old_code": code(old),
            "moved_bytes": moving.moved_bytes,
            "remaining_bytes": moving.remaining_bytes,
        })
    });
    let space = json!({
        "used_bytes": status.space.used,
        "available_bytes": status.space.available,
        "reclaimable_bytes": status.space.reclaimable,
    });
    let earlier = json!({
        "count": status.earlier.count,
        "objects": status.earlier.objects,
        "bytes": status.earlier.bytes,
        "kept_for": status.earlier.kept_for.iter().map(ToString::to_string).collect::<Vec<_>>(),
        "given_up_for_space": status.earlier.given_up,
    });
    json!({
        "state": status.health.name(),
        "margin": status.margin,
        "volume": status.volume.to_string(),
        "code": code(&report.code),
        "secrecy": secrecy,
        "tolerate": tolerate,
        "compact": report.is_compact(),
        "passphrase": report.has_passphrase(),
        "taking_inventory": status.is_listing,
        "mount": mount,
        "space": report.error.is_none().then_some(space),
        "unsent_bytes": status.unsent_bytes,
        "nodes": status.nodes.iter().map(node).collect::<Vec<_>>(),
        "removed_with_old_shares": status.unpurged.iter().map(ToString::to_string).collect::<Vec<_>>(),
        "read_only_reason": status.read_only_reason,
        "follower": status.following.as_ref().map(|it| json!({"problem": it.problem})),
        "reshape": reshape,
        "scrub_percent": status.scrubbed_percent,
        "unused": status.strays.iter().map(stray).collect::<Vec<_>>(),
        "last_scrub": status.last_scrub,
        "next": report.next_step().map(|step| step.command),
        "error": report.error.as_ref().map(|error| &error.message),
        "earlier_states": report.error.is_none().then_some(earlier),
        "features": report.error.is_none().then_some(&status.features),
        "upgrade": report.upgrade().map(|step| step.command),
    })
}

/// For directories among which there is no node at all.
pub fn nothing_known(error: &str) -> Value {
    json!({"state": "failed", "margin": -1, "code": null, "nodes": [], "error": error})
}

fn code(design: &Design) -> Value {
    let code = design.stripes();
    json!({
        "family": code.family().to_string(),
        "n": code.n(),
        "k_d": code.k_d(),
        "t": design.t(),
        "r": code.r(),
        "d": code.d(),
    })
}

fn cause(absence: &NodeFault) -> &'static str {
    match absence {
        NodeFault::NotGiven => "not_given",
        NodeFault::NotFound => "not_found",
        NodeFault::Forbidden => "permission_denied",
        NodeFault::NoHeader => "no_header",
        NodeFault::BadHeader | NodeFault::Unproven => "bad_header",
        NodeFault::Displaced => "displaced",
        _ => "unreachable",
    }
}

fn stray(stray: &Stray) -> Value {
    json!({
        "path": text::escape(&stray.path),
        "cause": cause(&stray.absence),
        "problem": stray.absence.to_string(),
    })
}

fn node(node: &NodeStatus) -> Value {
    json!({
        "id": node.id.to_string(),
        "path": text::escape(&node.path),
        "state": state_name(node.state),
        "cause": node.absence().map(cause),
        "problem": node.absence().map(ToString::to_string),
        "leaving": node.leaving,
        "in_doubt": node.quarantine().is_some(),
        "holds_old_shares": node.holds_old_shares,
        "objects_behind": node.objects_behind,
        "stored_bytes": node.stored_bytes,
        "free_bytes": node.free_bytes,
        "lacking_bytes": node.lacking_bytes,
        "read_bytes": node.counters.read_bytes,
        "written_bytes": node.counters.written_bytes,
        "errors": node.counters.errors,
        "operations": node.counters.operations,
        "busy_seconds": node.counters.busy.as_secs_f64(),
        "requests": {
            "read": node.counters.requests.reads,
            "write": node.counters.requests.writes,
            "list": node.counters.requests.listings,
            "remove": node.counters.requests.removals,
        },
        "uploading_bytes": node.uploading_bytes,
        "latency_seconds": node.latency_seconds,
        "slow": node.slow,
    })
}
