//! Giving nodes the shares that they lack.

use std::sync::Arc;

use super::context::UpkeepLock;
use super::plan::healing::{self, BATCH, Needy};
use super::relocate;
use crate::shares::{self, Features, Layout, NodeMap, Object, ObjectId, Slots, rebuild};
use crate::store::error::Error;
use crate::store::log::Log;
use crate::store::reconnect::is_short_of_nodes;
use crate::store::space::measure;
use crate::store::space::reserve::Need;
use crate::store::writer::session::Writer;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Everything,
    /// The checkpoint and the journal.
    Metadata,
}

/// An object, and the nodes that are to get it.
struct Rebuild {
    layout: Arc<Layout>,
    object: Arc<Object>,
    targets: Slots,
    /// Those of them that were struck from its holders.
    struck: Slots,
}

/// The slots that should get a new file of the object, and can take one.
fn targets(nodes: &NodeMap, object: &Object, features: Features) -> Slots {
    let lacking = nodes.write_set() - nodes.presence(object, features).in_order(object);
    lacking & with_room(nodes, object.form(features).total_bytes())
}

fn with_room(nodes: &NodeMap, bytes: u64) -> Slots {
    nodes.select(|node| healing::has_room(node.capacity().map(|it| it.free_bytes), bytes))
}

/// Heals some of the objects that nodes missed or that reads found flawed. Says whether there
/// were any.
pub fn next_batch(lock: &mut UpkeepLock<'_>, scope: Scope) -> Result<bool, Error> {
    let batch = healing::batch(needy(lock.log(), scope));
    objects(lock, &batch, &mut |_| true)?;
    Ok(!batch.is_empty())
}

/// Enough of each group to fill a batch.
fn needy(log: &Log, scope: Scope) -> Vec<Needy<ObjectId>> {
    let census = log.census();
    let now = log.moment(&log.lock());
    let mut needy = Vec::new();
    for layout in &log.cluster.keyring().live {
        let nodes = log.cluster.node_map(layout);
        for (condition, group) in census.groups_in(layout.id()) {
            if scope == Scope::Metadata && !condition.in_chain {
                continue;
            }
            let targets = condition.to_heal & nodes.write_set();
            let fits =
                |(bytes, _): &&(u64, ObjectId)| !(targets & with_room(&nodes, *bytes)).is_empty();
            let ids = group.objects.iter().take_while(fits).map(|(_, id)| *id);
            let due = ids.filter(|id| !log.lock().index.is_backed_off(*id, now)).take(BATCH);
            let margin = layout.margin(condition.holding);
            needy.extend(due.map(|id| Needy { id, is_metadata: condition.in_chain, margin }));
        }
    }
    needy
}

/// Heals these objects, and returns the bytes written. `go_on` is asked before each.
pub fn objects(
    lock: &mut UpkeepLock<'_>,
    ids: &[ObjectId],
    go_on: &mut dyn FnMut(&Object) -> bool,
) -> Result<u64, Error> {
    let log = lock.log();
    let cluster = &log.cluster;
    let mut written = 0;
    let mut beyond_mending = Vec::new();
    let mut goes_on = true;
    for Rebuild { layout, object, targets, struck } in prepare(lock.writer(), ids)? {
        goes_on = goes_on && go_on(&object) && !log.is_stopping();
        let targets =
            if goes_on { targets & cluster.node_map(&layout).write_set() } else { Slots::NONE };
        // No file was begun there, and the directory that such a node had before may have its own.
        if !(struck - targets).is_empty() {
            object.set_holders(object.holders() | (struck - targets));
            record_holders(log, &object);
        }
        if !goes_on {
            continue;
        }
        match rebuild::shares(cluster, &layout, &object, targets) {
            Ok(rebuilt) => {
                written += rebuilt.len() as u64 * object.form(cluster.features()).total_bytes();
                record_holders(log, &object);
            }
            Err(shares::Error::Undecodable) => beyond_mending.push(object.id),
            Err(error) => return Err(error.into()),
        }
    }
    measure::update_budget(log);
    save_what_is_left(lock, &beyond_mending)?;
    if written > 0 || !beyond_mending.is_empty() {
        lock.writer().sync()?;
    }
    Ok(written)
}

/// A crash may leave a new file torn but of full size. So a node that has lost its file is first
/// struck from the holders, in a commit, or the torn file would pass for the one that it once had.
fn prepare(writer: &Writer, ids: &[ObjectId]) -> Result<Vec<Rebuild>, Error> {
    let log = &*writer.log;
    let mut rebuilds = Vec::new();
    let mut any_struck = false;
    for id in ids {
        let Some(object) = log.lock().index.object(*id) else { continue };
        let layout = log.cluster.layout(id.layout)?;
        let nodes = log.cluster.node_map(&layout);
        let targets = targets(&nodes, &object, log.cluster.features());
        let lost = (targets & object.holders()) - nodes.holding(&object);
        if !lost.is_empty() {
            object.set_holders(object.holders() - lost);
            record_holders(log, &object);
            any_struck = true;
        }
        if !targets.is_empty() {
            rebuilds.push(Rebuild { layout, object, targets, struck: lost });
        }
    }
    if any_struck {
        writer.sync()?;
    }
    Ok(rebuilds)
}

/// Enters the files that nodes finished storing after their writer had gone on without them.
pub fn count_late_uploads(log: &Log) {
    for member in log.cluster.members() {
        for (node, id) in member.take_late_uploads() {
            let Some(object) = log.lock().index.object(id) else { continue };
            if let Ok(layout) = log.cluster.layout(id.layout)
                && let Some(slot) = layout.slot_of(node)
            {
                object.add_holder(slot);
                record_holders(log, &object);
            }
        }
    }
}

fn record_holders(log: &Log, object: &Object) {
    let mut state = log.lock();
    state.record_holders(object);
    log.mark_dirty(&mut state);
}

/// For objects of which some stripe is lost: what is left moves out, so that the damage stays
/// with the files that it hit, and metadata is written anew from memory.
fn save_what_is_left(lock: &mut UpkeepLock<'_>, ids: &[ObjectId]) -> Result<(), Error> {
    let mut state = lock.log().lock();
    let now = lock.log().moment(&state);
    let hits_metadata = ids.iter().any(|id| state.index.is_in_chain(*id));
    for id in ids {
        state.index.back_off(*id, now);
    }
    drop(state);
    if hits_metadata && lock.has_room_for_checkpoint() {
        lock.write_checkpoint()?;
    }
    // An absent node may well have what is lacking.
    if ids.is_empty() || is_short_of_nodes(lock.log()) {
        return Ok(());
    }
    // The damaged objects stay, so this only takes room.
    let state = lock.log().lock();
    let live = ids.iter().filter_map(|id| state.index.get(*id)).map(|entry| entry.live).sum();
    let fits = state.has_room_for(Need { data: live, ..Need::default() });
    drop(state);
    if fits { relocate::objects(lock, ids) } else { Ok(()) }
}
