//! Tells of each change in the state of a mounted volume or of one of its nodes.
//!
//! It looks only at what the daemon knows already, so it wakes no disk while nothing changes.

use std::sync::Arc;
use std::time::Duration;

use super::error::{Context, Result};
use super::handler;
use crate::base::Background;
use crate::fs::Filesystem;
use crate::store::{Health, NodeId, NodeState, Status};

/// A state counts once two looks in a row have seen it.
const INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone, PartialEq, Eq)]
struct States {
    volume: Health,
    refuses_writes: bool,
    /// Those that are not healthy.
    nodes: Vec<(NodeId, NodeState)>,
}

impl States {
    const WELL: Self = Self { volume: Health::Healthy, refuses_writes: false, nodes: Vec::new() };

    fn of(status: &Status) -> Self {
        let nodes = status.nodes.iter().filter(|node| node.state != NodeState::Healthy);
        Self {
            volume: status.health,
            refuses_writes: status.read_only_reason.is_some(),
            nodes: nodes.map(|node| (node.id, node.state)).collect(),
        }
    }
}

/// A volume that is not well from the start counts as changed. Changes while `tell` runs become one.
pub fn start(
    filesystem: Arc<Filesystem>,
    is_serving: impl Fn() -> bool + Send + 'static,
    mut tell: impl FnMut(Status) + Send + 'static,
) -> Result<Background> {
    let mut told = States::WELL;
    let mut last_seen = States::WELL;
    let mut background = filesystem.background();
    let look = move |_| {
        let seen = States::of(&filesystem.store().known_status());
        let is_news = seen != told && seen == last_seen;
        last_seen = seen;
        if !is_news || !is_serving() {
            return INTERVAL;
        }
        let status = handler::status(&filesystem);
        let states = States::of(&status);
        // A volume that is being closed refuses writes, which is no news.
        if states != told && is_serving() {
            told = states;
            tell(status);
        }
        INTERVAL
    };
    background.every("secfs-observe", INTERVAL, look).to("start a thread")?;
    Ok(background)
}
