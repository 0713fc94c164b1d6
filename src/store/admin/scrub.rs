//! `scrub` and `repair`: reading every share, and mending on request.

use std::collections::{BTreeMap, BTreeSet};

use super::bookmark::{Marker, ScrubStart};
use super::replace::{self, Replacement};
use super::status;
use crate::shares::{
    Cluster, NodeId, Object, ObjectId, PATIENCE, RECORD_BYTES, Slots, check, headers, survey,
    sweep, unlock,
};
use crate::store::error::Error;
use crate::store::index::span::Span;
use crate::store::index::table::Indexed;
use crate::store::log::Log;
use crate::store::reconnect::Retry;
use crate::store::report::{Findings, Progress};
use crate::store::upkeep::context::Upkeep;
use crate::store::upkeep::heal::{self, Scope};
use crate::store::upkeep::plan::healing::BATCH;
use crate::store::writer::authority::Mode;

#[derive(Default)]
struct ScrubTotals {
    checked_bytes: u64,
    repaired_bytes: u64,
    skipped_bytes: u64,
    bad_shares: BTreeMap<NodeId, u64>,
    unchecked_shares: BTreeMap<NodeId, u64>,
    unreadable: Vec<Span>,
}

impl ScrubTotals {
    fn into_findings(mut self, log: &Log) -> Findings {
        self.unreadable.sort_unstable();
        Findings {
            checked_bytes: self.checked_bytes,
            repaired_bytes: self.repaired_bytes,
            skipped_bytes: self.skipped_bytes,
            unreadable_bytes: self.unreadable.iter().map(|span| span.len).sum(),
            unreadable: self.unreadable,
            unchecked_shares: self.unchecked_shares.into_iter().collect(),
            bad_shares: self.bad_shares.into_iter().collect(),
            status: status::of_volume(log),
        }
    }
}

pub fn scrub(log: &Log, start: ScrubStart, progress: Progress<'_>) -> Result<Findings, Error> {
    let mut totals = check_headers(&log.cluster);
    unlock::refuse_if_key_came_late(&log.cluster)?;
    let mut marker = Marker::new(log, start);
    let WorkList { metadata, mut data } = WorkList::of(log);
    let total = bytes_in(&metadata) + bytes_in(&data);
    data.retain(|(id, _)| !marker.has_passed(id.serial));
    totals.skipped_bytes = total - bytes_in(&metadata) - bytes_in(&data);
    let mut done = totals.skipped_bytes;
    for (index, (id, bytes)) in metadata.iter().chain(&data).enumerate() {
        if !progress(done, total) {
            marker.store();
            return Err(Error::Interrupted);
        }
        let is_sound = check_object(log, *id, &mut totals);
        done += bytes;
        if index >= metadata.len() {
            marker.pass(id.serial, is_sound, (done, total));
        }
    }
    progress(total, total);
    log.lock().changes.set_last_scrub(log.wall_seconds());
    Ok(totals.into_findings(log))
}

pub fn repair(
    upkeep: &Upkeep,
    replacements: &[Replacement],
    progress: Progress<'_>,
) -> Result<Findings, Error> {
    let writer = &upkeep.writer;
    let log = &*upkeep.writer.log;
    let cluster = &log.cluster;
    log.refuse_on_hold()?;
    if let Mode::Stopped(cause) = log.lock().authority.mode() {
        return Err(cause.clone());
    }
    let mut totals = check_headers(cluster);
    unlock::refuse_if_key_came_late(cluster)?;
    let membership = writer.lock_membership();
    replace::install(writer, &membership, replacements)?;
    replace::vouch_for_nodes_in_place(cluster);
    headers::restore_everywhere(cluster);
    // Objects that defied healing get another chance, and damaged headers are swept.
    log.lock().authority.note_membership_change();
    drop(membership);
    if let Err(cause) = writer.regain_quorum(Retry::All) {
        // If data is out of reach too, that is the greater news.
        return if status::of_volume(log).margin < 0 {
            scrub(log, ScrubStart::Beginning, progress)
        } else {
            Err(cause)
        };
    }
    writer.sweep_if_due();
    while sweep::unswept(cluster).iter().any(|member| !member.is_unresponsive()) {
        if !progress(0, 1) {
            return Err(Error::Interrupted);
        }
        survey::list_more(cluster);
        writer.sweep_if_due();
    }
    mend_objects(upkeep, &mut totals, progress)?;
    // Objects that were written meanwhile may have missed a node too.
    while heal::next_batch(&mut upkeep.lock(), Scope::Everything)? {}
    writer.sync()?;
    writer.release_anchors()?;
    sweep::delete_dropped(cluster);
    // What was kept for nodes that were behind may have taken the room for some new files.
    while heal::next_batch(&mut upkeep.lock(), Scope::Everything)? {}
    cluster.remove_replaced();
    Ok(totals.into_findings(log))
}

fn check_headers(cluster: &Cluster) -> ScrubTotals {
    let mut totals = ScrubTotals::default();
    check::uncache_headers(cluster);
    for member in survey::all(cluster, PATIENCE) {
        if let Some(node) = member.id()
            && headers::is_lacking(cluster, &member)
        {
            totals.bad_shares.insert(node, 1);
        }
    }
    totals
}

/// What the object takes on all its nodes.
fn stored_bytes(cluster: &Cluster, object: &Object) -> u64 {
    let nodes = cluster.layout(object.id.layout).map_or(0, |layout| layout.code.n());
    object.file_bytes() * nodes as u64
}

/// Each object with its stored bytes. Metadata goes first, so that an interrupted repair has
/// rebuilt what matters most.
struct WorkList {
    metadata: Vec<(ObjectId, u64)>,
    /// In the order of their serials.
    data: Vec<(ObjectId, u64)>,
}

impl WorkList {
    fn of(log: &Log) -> Self {
        let item = |entry: &Indexed| (entry.id(), stored_bytes(&log.cluster, &entry.object));
        let metadata: Vec<_> = log.lock().index.chain().map(item).collect();
        let chain: BTreeSet<ObjectId> = metadata.iter().map(|(id, _)| *id).collect();
        let newest = log.lock().index.newest();
        let mut data = Vec::new();
        log.for_each_entry(newest, |_, entry| {
            data.extend((!chain.contains(&entry.id())).then(|| item(entry)))
        });
        data.sort_by_key(|(id, _)| id.serial);
        Self { metadata, data }
    }
}

fn bytes_in(objects: &[(ObjectId, u64)]) -> u64 {
    objects.iter().map(|(_, bytes)| bytes).sum()
}

/// Checking counts as one half of the work, and mending as the other.
fn mend_objects(
    upkeep: &Upkeep,
    totals: &mut ScrubTotals,
    progress: Progress<'_>,
) -> Result<(), Error> {
    let log = &*upkeep.writer.log;
    let WorkList { metadata, data } = WorkList::of(log);
    let objects = [metadata, data].concat();
    let total = bytes_in(&objects);
    let mut done = 0;
    for batch in objects.chunks(BATCH) {
        let end = done + bytes_in(batch);
        for (id, bytes) in batch {
            if !progress(done, total) {
                return Err(Error::Interrupted);
            }
            check_object(log, *id, totals);
            let object = log.lock().index.object(*id);
            object.inspect(|it| it.ask_for_healing());
            done += bytes / 2;
        }
        let ids: Vec<ObjectId> = batch.iter().map(|(id, _)| *id).collect();
        let mut goes_on = true;
        totals.repaired_bytes += heal::objects(&mut upkeep.lock(), &ids, &mut |object| {
            goes_on = progress(done, total);
            done += stored_bytes(&log.cluster, object) / 2;
            goes_on
        })?;
        if !goes_on {
            return Err(Error::Interrupted);
        }
        done = end;
    }
    progress(total, total);
    log.lock().changes.set_last_scrub(log.wall_seconds());
    Ok(())
}

/// Says whether all is well with it on the nodes that are present.
fn check_object(log: &Log, id: ObjectId, totals: &mut ScrubTotals) -> bool {
    let cluster = &log.cluster;
    let Some(object) = log.lock().index.object(id) else { return true };
    let Ok(layout) = cluster.layout(id.layout) else { return true };
    check::uncache(cluster, &layout, id);
    let inspection = check::inspect(cluster, &layout, &object);
    let nodes = cluster.node_map(&layout);
    let sound =
        inspection.intact & (nodes.presence(&object, cluster.features()).sound - object.worn());
    let reached = inspection.reached & nodes.responsive();
    for slot in (layout.all() - reached).iter() {
        *totals.unchecked_shares.entry(layout.nodes()[slot]).or_default() += object.stripes;
    }
    for slot in reached.iter() {
        let good = inspection.good.iter().filter(|good| good.contains(slot)).count() as u64;
        totals.checked_bytes += good * RECORD_BYTES as u64;
        if !sound.contains(slot) {
            *totals.bad_shares.entry(layout.nodes()[slot]).or_default() +=
                (object.stripes - good).max(1);
        }
    }
    let mut lost = Vec::new();
    let mut start = 0;
    for run in inspection.good.chunk_by(Slots::eq) {
        let end = start + run.len() as u64 * layout.stripe_bytes();
        if !layout.decodes(run[0]) {
            lost.push(start..end);
        }
        start = end;
    }
    if !lost.is_empty() {
        totals.unreadable.extend(log.lock().index.live_at(id, &lost));
    }
    lost.is_empty() && (nodes.responsive() - sound).is_empty()
}
