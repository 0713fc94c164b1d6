//! Making a journal file, and writing records into it. All of it runs inside a job.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::label::{JournalFile, JournalRecord, MAX_JOURNAL_BYTES};
use super::state::{StagingOffer, StagingPolicy};
use crate::node::ids::ObjectId;
use crate::node::names;
use crate::node::worker::{Node, Work};

/// A node gets a journal file only if it has so many times its size free.
const ROOM_PER_FILE: u64 = 32;

/// Stores the commit, whose file would have these bytes, as a record. False if the node has no
/// journal file, or no room in it.
pub fn commit(
    node: &Node,
    guards: &[String],
    id: ObjectId,
    bytes: &[u8],
    stage: &StagingOffer,
    stored: impl FnOnce(JournalRecord),
) -> io::Result<bool> {
    let begin =
        |fence: &String| node.journal.lock().begin_record(id, bytes.len() as u32, stage, fence);
    let Some(record) = guards.last().and_then(begin) else { return Ok(false) };
    let mut bytes = bytes.to_vec();
    record.put_labels(&mut bytes);
    let (path, at) = record.at.in_file(id);
    let outcome = node.overwrite(guards, &path, at, &bytes).map(|()| stored(record));
    node.journal.lock().end_record(outcome.is_err());
    outcome.map(|()| true)
}

/// Notes a small commit that became a file, and began at `start`. In a burst of them it has a
/// journal file made, and does not wait for that.
pub fn prepare_for_more(
    node: &Arc<Node>,
    guards: &[String],
    commit: ObjectId,
    policy: StagingPolicy,
    start: Duration,
) {
    let now = node.now();
    let is_burst = node.journal.lock().count_commit(start, now) >= policy.burst;
    let Some(fence) = guards.last().filter(|_| is_burst && node.profile().overwrites_in_place)
    else {
        return;
    };
    let file = JournalFile::of(commit, names::new_copy(node.runtime.random()));
    if node.journal.lock().ask(file, fence) {
        let (owner, guards, fence) = (node.clone(), guards.to_vec(), fence.clone());
        let make = move || make_file(&owner, &guards, &fence, file, policy.room_bytes);
        // Among the surveys and sweeps, so that none of them meets a file that is half made.
        node.submit(Work::Survey, make, drop);
    }
}

/// If it fails, commits go on as files, and the first of them tells what is wrong with the node.
fn make_file(node: &Node, guards: &[String], fence: &str, file: JournalFile, bytes: u32) {
    assert!(bytes as usize <= MAX_JOURNAL_BYTES, "a reader would miss records");
    if !node.capacity().is_ok_and(|it| it.free_bytes > ROOM_PER_FILE * u64::from(bytes)) {
        return;
    }
    node.journal.lock().add_own(file);
    if node.put_or_delete(guards, &file.name(), &Bytes::from(vec![0; bytes as usize])).is_ok() {
        node.journal.lock().open(file, fence, bytes);
    }
}
