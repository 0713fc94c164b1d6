//! `scrub` and `repair`: reading every share, and mending on request.

use std::collections::{BTreeMap, BTreeSet};

use super::replace::{self, Replacement};
use super::status;
use crate::shares::{
    Cluster, NodeId, Object, ObjectId, PATIENCE, RECORD_BYTES, Slots, check, headers, survey, sweep,
};
use crate::store::error::Error;
use crate::store::index::span::Span;
use crate::store::index::table::Indexed;
use crate::store::log::Log;
use crate::store::report::{Findings, Progress};
use crate::store::upkeep::context::Upkeep;
use crate::store::upkeep::heal::{self, Flaws, Scope};
use crate::store::upkeep::plan::healing::BATCH;
use crate::store::writer::session::Retry;
use crate::store::writer::tenure::Mode;

#[derive(Default)]
struct Totals {
    checked_bytes: u64,
    repaired_bytes: u64,
    bad_shares: BTreeMap<NodeId, u64>,
    unreadable: Vec<Span>,
}

impl Totals {
    fn into_findings(mut self, log: &Log) -> Findings {
        self.unreadable.sort_unstable();
        Findings {
            checked_bytes: self.checked_bytes,
            repaired_bytes: self.repaired_bytes,
            unreadable: self.unreadable,
            bad_shares: self.bad_shares.into_iter().collect(),
            status: status::of_volume(log),
        }
    }
}

pub fn scrub(upkeep: &Upkeep, progress: Progress<'_>) -> Result<Findings, Error> {
    let mut totals = check_headers(upkeep.log().cluster());
    check_objects(upkeep, &mut totals, false, progress)?;
    Ok(totals.into_findings(upkeep.log()))
}

pub fn repair(
    upkeep: &Upkeep,
    replacements: &[Replacement],
    progress: Progress<'_>,
) -> Result<Findings, Error> {
    let writer = upkeep.writer();
    let log = upkeep.log();
    let cluster = log.cluster();
    log.refuse_on_hold()?;
    if let Mode::Stopped(cause) = log.lock().tenure.mode() {
        return Err(cause.clone());
    }
    let mut totals = check_headers(cluster);
    let membership = writer.lock_membership();
    replace::install(writer, &membership, replacements)?;
    replace::vouch_for_nodes_in_place(cluster);
    headers::restore_everywhere(cluster);
    // Objects that defied healing get another chance, and damaged headers are swept.
    log.lock().tenure.note_membership_change();
    drop(membership);
    if let Err(cause) = writer.regain_quorum(Retry::All) {
        // If data is out of reach too, that is the greater news.
        return if status::of_volume(log).margin < 0 {
            scrub(upkeep, progress)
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
    check_objects(upkeep, &mut totals, true, progress)?;
    // Objects that were written meanwhile may have missed a node too.
    while heal::next_batch(&mut upkeep.lock(), Scope::Everything)? {}
    writer.sync()?;
    writer.release_anchors()?;
    sweep::delete_dropped(cluster);
    cluster.remove_replaced();
    Ok(totals.into_findings(log))
}

fn check_headers(cluster: &Cluster) -> Totals {
    let mut totals = Totals::default();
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

/// Each object with its stored bytes. Metadata comes first, so that an interrupted repair has
/// rebuilt what matters most.
fn work_list(log: &Log) -> Vec<(ObjectId, u64)> {
    let item = |entry: &Indexed| (entry.id(), stored_bytes(log.cluster(), &entry.object));
    let mut list: Vec<_> = log.lock().index.chain().map(item).collect();
    let chain: BTreeSet<ObjectId> = list.iter().map(|(id, _)| *id).collect();
    let newest = log.lock().index.newest();
    log.for_each_entry(newest, |_, entry| {
        list.extend((!chain.contains(&entry.id())).then(|| item(entry)))
    });
    list
}

fn check_objects(
    upkeep: &Upkeep,
    totals: &mut Totals,
    mend: bool,
    progress: Progress<'_>,
) -> Result<(), Error> {
    let log = upkeep.log();
    let objects = work_list(log);
    let total = objects.iter().map(|(_, bytes)| bytes).sum();
    // In a repair, checking counts as one half of the work and mending as the other.
    let passes = if mend { 2 } else { 1 };
    let mut done = 0;
    for batch in objects.chunks(BATCH) {
        let end = done + batch.iter().map(|(_, bytes)| bytes).sum::<u64>();
        for (id, bytes) in batch {
            if !progress(done, total) {
                return Err(Error::Interrupted);
            }
            check_object(log, *id, totals);
            done += bytes / passes;
        }
        if mend {
            let ids: Vec<ObjectId> = batch.iter().map(|(id, _)| *id).collect();
            let mut goes_on = true;
            totals.repaired_bytes +=
                heal::objects(&mut upkeep.lock(), &ids, Flaws::All, &mut |object| {
                    goes_on = progress(done, total);
                    done += stored_bytes(log.cluster(), object) / passes;
                    goes_on
                })?;
            if !goes_on {
                return Err(Error::Interrupted);
            }
        }
        done = end;
    }
    progress(total, total);
    log.lock().changes.set_last_scrub(log.wall_seconds());
    Ok(())
}

fn check_object(log: &Log, id: ObjectId, totals: &mut Totals) {
    let cluster = log.cluster();
    let Some(object) = log.lock().index.object(id) else { return };
    let Ok(layout) = cluster.layout(id.layout) else { return };
    check::uncache(cluster, &layout, id);
    let inspection = check::inspect(cluster, &layout, &object);
    let nodes = cluster.node_map(&layout);
    let sound =
        inspection.intact & (nodes.presence(&object, cluster.features()).sound - object.worn());
    for slot in nodes.responsive().iter() {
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
}
