//! Closing a volume so that every node that can be reached holds its last state.

use crate::base::text;
use crate::shares::{PATIENCE, survey, sweep};
use crate::store::error::Error;
use crate::store::log::Log;
use crate::store::reconnect::Retry;
use crate::store::upkeep::context::Upkeep;
use crate::store::upkeep::heal::{self, Scope};
use crate::store::writer::session::Writer;

pub fn close(log: &Log, upkeep: Option<&Upkeep>) -> Result<(), Error> {
    let outcome = upkeep.map_or(Ok(()), store_last_state);
    log.stop_writing(Error::Closed);
    log.cluster.rest();
    outcome
}

fn store_last_state(upkeep: &Upkeep) -> Result<(), Error> {
    let writer = &upkeep.writer;
    let log = &*upkeep.writer.log;
    log.cluster.end_staging();
    finish_listing(log);
    take_back_stragglers(upkeep);
    let outcome = writer.sync();
    if outcome.is_ok() && write_witness(writer).is_ok() {
        writer.sweep_if_due();
        sweep::delete_dropped(&log.cluster);
    }
    writer.destage(log.options.deadline);
    outcome
}

/// Gives the inventory a moment to finish, so that even short mounts come to sweep.
fn finish_listing(log: &Log) {
    let end = log.now() + PATIENCE;
    while log.lock().authority.is_writing() && log.now() < end && survey::list_more(&log.cluster) {}
}

/// Gives the nodes outside the write set their whole deadline to join it, and then the metadata
/// that they lack. A disk may still be spinning up for a mount that was only a moment ago.
fn take_back_stragglers(upkeep: &Upkeep) {
    let log = &*upkeep.writer.log;
    if log.lock().authority.has_stopped() {
        return;
    }
    upkeep.writer.reconnect(Retry::All);
    if survey::await_stragglers(&log.cluster, false) {
        upkeep.writer.reconnect(Retry::All);
    }
    let mut lock = upkeep.lock();
    let end = log.now() + log.options.deadline;
    let is_writing = || log.lock().authority.is_writing();
    while is_writing() && log.now() < end {
        if !matches!(heal::next_batch(&mut lock, Scope::Metadata), Ok(true)) {
            break;
        }
    }
}

/// One more commit proves that the last was acknowledged. Without it, damage to that one on too
/// many nodes would look like a crash, and the state before it would be served. The two hold
/// the same state and both stay, so that either can be lost.
fn write_witness(writer: &Writer) -> Result<(), Error> {
    writer.release_anchors()?;
    let mut committer = writer.committer.lock();
    writer.log.lock().earlier.keep_last_state();
    committer.commit()
}

/// Names the nodes that lack the last state.
pub fn warnings(log: &Log) -> Vec<String> {
    if log.options.read_only {
        return Vec::new();
    }
    let state = log.lock();
    let layout = state.layouts.writing();
    let nodes = log.cluster.node_map(layout);
    let mut whole = layout.all();
    for entry in state.index.chain().filter(|entry| entry.id().layout == layout.id()) {
        whole = whole & nodes.holding(&entry.object);
    }
    let places = log.cluster.places();
    let warning = |slot: usize| {
        let node = layout.nodes()[slot];
        let name = places.of(node).map_or(format!("node {node}"), text::path);
        format!(
            "{name} has missed the last changes, so fewer nodes may be lost than usual. Once it \
                 works, `secfs repair` or a writable mount fills them in"
        )
    };
    (layout.all() - whole).iter().map(warning).collect()
}
