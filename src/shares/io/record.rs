//! Storing a commit as a record in a journal file, which takes one write and one sync.
//!
//! Each node decides by itself. One that has no journal file, or no room in it, gets an ordinary
//! file of the same commit.

use std::io;
use std::sync::Weak;
use std::time::Duration;

use bytes::Bytes;

use crate::node::Work;
use crate::shares::cluster::Cluster;
use crate::shares::format::features::Features;
use crate::shares::format::ids::{Kind, ObjectId};
use crate::shares::format::label::{MAX_JOURNAL_BYTES, MAX_RECORD_BYTES};
use crate::shares::format::layout::Layout;
use crate::shares::format::names::{Fence, JournalFile};
use crate::shares::membership::journal;
use crate::shares::membership::member::Member;
use crate::shares::object::Object;

/// A node gets a journal file only if it has so many times its size free.
const ROOM_PER_FILE: u64 = 32;

/// Whether the object may be a record. During a hold no file changes.
pub fn is_allowed(cluster: &Cluster, object: &Object) -> bool {
    object.id.kind == Kind::Commit
        && cluster.features().double_commits
        && cluster.features().journal_files
        && object.form(Features::ALL).bytes <= MAX_RECORD_BYTES as u64
        && !cluster.is_on_hold()
}

/// Notes a small commit that began at `start`. In a burst of them, it has the nodes that allow it
/// make a journal file, and waits for none.
pub fn prepare_for_more(cluster: &Cluster, layout: &Layout, commit: ObjectId, start: Duration) {
    let now = cluster.runtime().now();
    let Some(bytes) = cluster.burst().note_commit(start, now) else { return };
    assert!(bytes as usize <= MAX_JOURNAL_BYTES, "a reader would miss records");
    for (_, member) in cluster.node_map(layout).iter() {
        let is_fit = member.node.backend().allows_overwriting();
        let mut state = member.state();
        let has_room =
            state.capacity().is_some_and(|it| it.free_bytes > ROOM_PER_FILE * u64::from(bytes));
        let Some(fence) = state.health.fence().filter(|_| is_fit && has_room) else { continue };
        if state.journal.ask(commit, fence) {
            drop(state);
            let file = JournalFile::of(commit, cluster.new_copy());
            // Among the surveys and sweeps, so that none of them meets a file that is half made.
            member.submit(Work::Survey, move |member| make_file(member, file, fence, bytes), drop);
        }
    }
}

/// If it fails, commits go on as files, and the first of them tells what is wrong with the node.
fn make_file(member: &Member, file: JournalFile, fence: Fence, bytes: u32) {
    let Some(guards) = member.state().guards() else { return };
    let zeros = Bytes::from(vec![0; bytes as usize]);
    let outcome = member.put_or_remove(&guards, &file.name(), &zeros);
    let mut state = member.state();
    state.inventory.files.add_journal(file);
    if outcome.is_ok() {
        state.journal.open(file, fence, bytes);
    }
}

/// Says whether the commit, whose file would have these bytes, went into a record. Runs as a job.
pub fn store(
    member: &Member,
    guards: &[String],
    commit: (ObjectId, &Weak<Object>),
    bytes: &[u8],
) -> io::Result<bool> {
    let mut state = member.state();
    for (dead, place) in state.journal.take_dead() {
        state.inventory.files.forget(dead, place);
    }
    let Some(fence) = state.health.fence() else { return Ok(false) };
    let Some((file, record)) = state.journal.begin_record(commit, bytes.len() as u32, fence) else {
        return Ok(false);
    };
    drop(state);
    let mut bytes = bytes.to_vec();
    record.put_labels(file, &mut bytes);
    let name = file.name();
    let write =
        |guards: &[String]| member.node.overwrite(guards, &name, record.offset.into(), &bytes);
    let outcome = member.guarded(guards, write);
    let mut state = member.state();
    state.journal.end_record();
    match outcome {
        Ok(()) => state.inventory.files.add(
            record.id,
            journal::place_of(file, record),
            record.size.into(),
        ),
        Err(_) => drop(state.journal.close()),
    }
    outcome.map(|()| true)
}
