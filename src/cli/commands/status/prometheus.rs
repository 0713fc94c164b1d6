//! `status --prometheus`, for the textfile collector of node_exporter.

use std::fmt::Write;

use crate::base::text;
use crate::cli::report::{Naming, StatusReport, state_name};
use crate::volume::{Health, NodeState, NodeStatus, Requests};

const HEALTHS: [Health; 3] = [Health::Healthy, Health::Degraded, Health::Failed];
const STATES: [NodeState; 8] = [
    NodeState::Healthy,
    NodeState::Stale,
    NodeState::Damaged,
    NodeState::Full,
    NodeState::Unwritable,
    NodeState::Unresponsive,
    NodeState::Forked,
    NodeState::Missing,
];

type Measure = fn(&NodeStatus) -> Option<f64>;

const NODE_METRICS: [(&str, &str, Measure); 11] = [
    ("stored_bytes", "Size of the node's live files.", |node| Some(node.stored_bytes as f64)),
    ("free_bytes", "Free space under the node.", |node| node.free_bytes.map(|free| free as f64)),
    ("objects_behind", "Objects of which the node lacks a good file.", |node| {
        Some(node.objects_behind as f64)
    }),
    ("read_bytes_total", "Bytes read from the node.", |node| Some(node.counters.read_bytes as f64)),
    ("written_bytes_total", "Bytes written to the node.", |node| {
        Some(node.counters.written_bytes as f64)
    }),
    ("errors_total", "Failed operations and bad shares.", |node| Some(node.counters.errors as f64)),
    ("operations_total", "Operations on the node.", |node| Some(node.counters.operations as f64)),
    ("operation_seconds_total", "Time that those operations took.", |node| {
        Some(node.counters.busy.as_secs_f64())
    }),
    ("uploading_bytes", "Size of the files on their way to the node.", |node| {
        Some(node.uploading_bytes as f64)
    }),
    ("latency_seconds", "What a small read has lately taken.", |node| node.latency_seconds),
    ("slow", "1 if reads prefer the other nodes.", |node| Some(flag(node.slow))),
];

struct MetricsPage {
    text: String,
    volume: String,
}

impl MetricsPage {
    /// Each sample comes with its labels after `volume`.
    fn metric(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (String, f64)>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let mut heading = format!("# HELP secfs_{name} {help}\n# TYPE secfs_{name} {kind}\n");
        for (labels, value) in samples {
            let heading = std::mem::take(&mut heading);
            let volume = &self.volume;
            let _ =
                writeln!(self.text, "{heading}secfs_{name}{{volume=\"{volume}\"{labels}}} {value}");
        }
    }

    fn single(&mut self, name: &str, help: &str, value: Option<f64>) {
        self.metric(name, help, value.map(|value| (String::new(), value)));
    }

    fn health(&mut self, health: Health, margin: i64) {
        let states = HEALTHS.map(|one| (label("state", one.name()), flag(one == health)));
        self.metric("state", "1 for the state that the volume is in.", states);
        self.single("margin", "How many more nodes may be lost.", Some(margin as f64));
    }
}

/// `value` must hold no line break, which `text::escape` sees to.
fn label(name: &str, value: &str) -> String {
    format!(",{name}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\""))
}

fn flag(holds: bool) -> f64 {
    u8::from(holds).into()
}

pub(super) fn render(report: &StatusReport) -> String {
    let status = &report.status;
    let mut page = MetricsPage { text: String::new(), volume: status.volume.to_string() };
    page.health(status.health, status.margin);
    let mounted = matches!(report.naming, Naming::Mounted { .. });
    page.single("mounted", "1 if the volume is mounted.", Some(flag(mounted)));
    let refuses = flag(status.read_only_reason.is_some());
    page.single("refuses_writes", "1 if a fault has made the volume read-only.", Some(refuses));
    let remaining = status.migration.as_ref().map_or(0, |moving| moving.remaining_bytes);
    for (name, help, bytes) in [
        ("used_bytes", "Live data and metadata.", status.space.used),
        ("available_bytes", "What can still be stored.", status.space.available),
        ("reclaimable_bytes", "Dead data that is yet to be given back.", status.space.reclaimable),
        ("unsent_bytes", "What is written, but not yet stored.", status.unsent_bytes),
        ("earlier_states_bytes", "What only earlier states need.", status.earlier.bytes),
        ("reshape_remaining_bytes", "What a reshape or refresh has yet to move.", remaining),
    ] {
        page.single(name, help, report.error.is_none().then_some(bytes as f64));
    }
    let scrubbed = status.last_scrub.unwrap_or(0) as f64;
    page.single("last_scrub_timestamp_seconds", "When the last scrub ended, or 0.", Some(scrubbed));

    let labels = |node: &NodeStatus| {
        label("node", &node.id.to_string()) + &label("path", &text::escape(&node.path))
    };
    let states = status.nodes.iter().flat_map(|node| {
        STATES.map(|one| (labels(node) + &label("state", state_name(one)), flag(one == node.state)))
    });
    page.metric("node_state", "1 for the state that the node is in.", states);
    for (name, help, measure) in NODE_METRICS {
        let samples = status.nodes.iter().filter_map(|node| Some((labels(node), measure(node)?)));
        page.metric(&format!("node_{name}"), help, samples);
    }
    let requests = status.nodes.iter().flat_map(|node| {
        let Requests { reads, writes, listings, removals } = node.counters.requests;
        let kinds = [("read", reads), ("write", writes), ("list", listings), ("remove", removals)];
        kinds.map(|(kind, count)| (labels(node) + &label("kind", kind), count as f64))
    });
    page.metric("node_requests_total", "Requests to the node.", requests);
    page.text.trim_end().into()
}

/// For directories among which there is no node at all.
pub fn nothing_known() -> String {
    let mut page = MetricsPage { text: String::new(), volume: "unknown".into() };
    page.health(Health::Failed, -1);
    page.text.trim_end().into()
}
