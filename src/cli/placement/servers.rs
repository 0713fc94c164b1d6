//! Warnings about nodes that are given by URL. Each server is asked, which takes a moment.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::devices;
use crate::base::text;
use crate::code::Code;
use crate::volume::system::Review;
use crate::volume::{Location, NodeState, Status, paths};

const DEADLINE: Duration = Duration::from_secs(10);

/// About each server's settings, and about servers that hold several nodes.
pub fn warnings(status: &Status, code: &Code) -> Vec<String> {
    let reviews = reviews(status);
    let mut warnings = Vec::new();
    let mut by_provider: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
    for (name, review) in &reviews {
        warnings.extend(review.risks.iter().map(|risk| format!("{name}: {risk}")));
        by_provider.entry(&review.provider).or_default().push(name);
    }
    for (provider, names) in by_provider {
        warnings.extend(devices::together(&names, provider, code));
    }
    warnings
}

/// By the node's URL, fit for printing.
fn reviews(status: &Status) -> BTreeMap<String, Review> {
    let mut answers = Vec::new();
    for node in &status.nodes {
        let is_away = matches!(node.state, NodeState::Missing | NodeState::Unresponsive);
        let location = Location::exactly(paths::from_bytes(&node.path));
        if location.is_url() && !is_away {
            let name = text::escape(&node.path);
            answers.extend(paths::aside(move || Some((name, location.site().ok()?.review()?))));
        }
    }
    let end = Instant::now() + DEADLINE;
    let left = || end.saturating_duration_since(Instant::now());
    answers.iter().filter_map(|answer| answer.recv_timeout(left()).ok()?).collect()
}
