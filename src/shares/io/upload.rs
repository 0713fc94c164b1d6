//! Storing an object's files on all nodes at once, and telling a slow node from a dead one.
//!
//! A cloud mount shows no progress until an upload has ended. So a node whose upload is overdue is
//! given a *probe*, a small file to store beside it. While its probes succeed the node is slow, and
//! is waited for. One that stores nothing at all within the deadline leaves the write set.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::base::Inbox;
use crate::node::{
    CopyLocation, CopyNumber, Fence, Kind, NodeId, ObjectId, StagingOffer, StoredCopy, Work,
};
use crate::shares::broadcast::POLL;
use crate::shares::cluster::Cluster;
use crate::shares::format::{BLOCK_BYTES, Keyring, Layout, Slots};
use crate::shares::membership::fault::NodeFault;
use crate::shares::membership::member::{Member, PATIENCE};
use crate::shares::membership::node_map::NodeMap;
use crate::shares::membership::survey;

const PROBE_BYTES: u64 = BLOCK_BYTES as u64;
/// An upload that makes progress gets at least so many deadlines.
const LEAST_DEADLINES: u32 = 4;
/// The most deadlines that a node gets without any progress, or when the quorum can do without it.
const MOST_DEADLINES: u32 = 10;
/// A link may keep a probe waiting behind the uploads. So a node that the quorum needs may be
/// silent for one deadline for each of these that are on their way to it.
const SILENT_BYTES: u64 = 256 << 10;

/// One node's file of an object, ready to be stored.
pub struct Upload {
    pub id: ObjectId,
    pub slot: usize,
    pub copy: CopyNumber,
    /// How many files get these bytes.
    pub files: u32,
    pub bytes: Bytes,
    /// For a commit that the node may stage.
    pub stage: Option<StagingOffer>,
}

impl Upload {
    fn total_bytes(&self) -> u64 {
        self.bytes.len() as u64 * u64::from(self.files)
    }
}

/// How long a node may take over an upload.
#[derive(Debug, PartialEq, Eq)]
struct Allowance {
    /// Without finishing any file.
    silence: Duration,
    total: Duration,
}

impl Allowance {
    /// For a node with `bytes` on their way to it. It is `needed` while the write has no quorum
    /// yet, but can still get one.
    fn new(deadline: Duration, bytes: u64, needed: bool) -> Self {
        let count = |unit: u64| u32::try_from(bytes / unit).unwrap_or(u32::MAX);
        let (silence, total) = match needed {
            true => (count(SILENT_BYTES).clamp(1, MOST_DEADLINES), count(PROBE_BYTES)),
            false => (1, count(PROBE_BYTES).min(MOST_DEADLINES)),
        };
        Self {
            silence: deadline.saturating_mul(silence),
            total: deadline.saturating_mul(total.max(LEAST_DEADLINES)),
        }
    }
}

/// Stores the files, and returns the slots that synced theirs. The others leave the write set.
pub fn all(cluster: &Cluster, layout: &Layout, nodes: &NodeMap, uploads: Vec<Upload>) -> Slots {
    let runtime = &*cluster.runtime;
    let inbox = Inbox::default();
    let mut sent = Slots::NONE;
    for upload in uploads {
        let Some(member) = nodes.get(upload.slot) else { continue };
        sent.insert(upload.slot);
        send(cluster, member, layout.nodes()[upload.slot], upload, &inbox);
    }
    let start = runtime.now();
    let mut waiting = sent;
    let mut stored = Slots::NONE;
    let mut last_answer = start;
    let mut next_check = start + POLL;
    while !waiting.is_empty() {
        for (slot, is_stored) in inbox.collect(runtime, next_check) {
            waiting.remove(slot);
            last_answer = runtime.now();
            if is_stored {
                stored.insert(slot);
            }
        }
        let now = runtime.now();
        if now < next_check {
            continue;
        }
        next_check = now + POLL;
        let has_quorum = layout.is_quorum(stored);
        let needed = !has_quorum && layout.is_quorum(stored | waiting);
        let deadline = match cluster.has_short_deadline() && has_quorum {
            true => cluster.deadline.min(PATIENCE.max(4 * (last_answer - start))),
            false => cluster.deadline,
        };
        for (slot, member) in nodes.among(waiting) {
            check_progress(cluster, member, deadline, needed, now - start);
            if member.is(NodeFault::TimedOut) {
                waiting.remove(slot);
            }
        }
    }
    if stored != sent {
        cluster.wakeup.ring();
    }
    stored
}

/// Queues an upload, which is stored only if the member is still that `node`.
fn send(
    cluster: &Cluster,
    member: &Arc<Member>,
    node: NodeId,
    upload: Upload,
    inbox: &Inbox<(usize, bool)>,
) {
    let keyring = cluster.keyring();
    let deadline = cluster.deadline;
    let slot = upload.slot;
    let watch = inbox.reply();
    member.state().traffic.uploading_bytes += upload.total_bytes();
    let job = move |member: &Member| {
        let is_stored = watch.is_wanted()
            && member.id() == Some(node)
            && store(member, &keyring, &upload, deadline);
        let traffic = &mut member.state().traffic;
        traffic.uploading_bytes -= upload.total_bytes();
        if is_stored && !watch.is_wanted() {
            traffic.late_uploads.push((node, upload.id));
        }
        is_stored
    };
    let reply = inbox.reply();
    member.submit(Work::Write, job, move |is_stored| reply.send((slot, is_stored)));
}

/// Gives up on a member whose upload has `waited` too long, or probes one that is overdue.
fn check_progress(
    cluster: &Cluster,
    member: &Arc<Member>,
    deadline: Duration,
    needed: bool,
    waited: Duration,
) {
    let silence = member.node.stalled_for(Work::Write).unwrap_or(Duration::ZERO);
    let bytes = member.state().traffic.uploading_bytes;
    let allowance = Allowance::new(deadline, bytes, needed);
    if silence >= allowance.silence || waited >= allowance.total {
        member.node.count_errors(1);
        member.change_failed(&io::ErrorKind::TimedOut.into());
    } else if silence >= deadline / 3 && bytes > 2 * PROBE_BYTES {
        probe(cluster, member);
    }
}

/// Has the member store a small file, unless it is at that already. The file is a copy of our
/// fence, so that a sweep removes it after a crash.
fn probe(cluster: &Cluster, member: &Arc<Member>) {
    let mut state = member.state();
    let (Some(fence), Some(guards)) = (state.health.fence(), state.guards()) else { return };
    if !state.traffic.begin_probe() {
        return;
    }
    drop(state);
    let name = Fence { copy: cluster.new_copy(), ..fence }.name();
    let job = move |member: &Member| {
        let zeros = Bytes::from_static(&[0; PROBE_BYTES as usize]);
        let is_stored = member.put_or_remove(&guards, &name, &zeros).is_ok();
        // A node that fails a probe is not asked again until a survey has looked at it.
        if is_stored {
            member.node.note_progress(Work::Write);
            let _ = member.remove(&guards, &name);
            member.state().traffic.allow_probe();
        }
    };
    // The threads for writing may all be busy with the uploads in question.
    member.submit(Work::Read, job, drop);
}

/// Stores an upload, and says whether that counts. Runs as a job.
fn store(member: &Member, keyring: &Keyring, upload: &Upload, deadline: Duration) -> bool {
    let Some(guards) = member.state().guards() else { return false };
    let outcome = replace_files(member, keyring, &guards, upload, deadline);
    let is_counted =
        outcome.is_ok() && member.state().traffic.subtract_if_small(upload.total_bytes());
    if !is_counted {
        member.measure_capacity();
    }
    outcome.unwrap_or_else(|error| {
        member.change_failed(&error);
        false
    })
}

/// Stores the new files, and then removes those that they replace. It gives `false` for a commit
/// beside which our fence no longer stands.
fn replace_files(
    member: &Member,
    keyring: &Keyring,
    guards: &[String],
    upload: &Upload,
    deadline: Duration,
) -> io::Result<bool> {
    let id = upload.id;
    let copies = upload.copy..upload.copy + upload.files;
    let mut old_files: Vec<_> = member.state().files().copies(id).collect();
    old_files
        .retain(|old| !matches!(old.location, CopyLocation::File(copy) if copies.contains(&copy)));
    for copy in copies {
        store_copy(member, guards, (id, copy), &upload.bytes, upload.stage.as_ref(), deadline)?;
    }
    if id.kind == Kind::Commit {
        let names = member.node.fences()?;
        if !survey::review_fences(member, keyring, member.id(), &names) {
            return Ok(false);
        }
    }
    for old in old_files {
        member.remove_copy(guards, &old)?;
    }
    Ok(true)
}

pub(super) fn store_copy(
    member: &Member,
    guards: &[String],
    name: (ObjectId, CopyNumber),
    bytes: &Bytes,
    stage: Option<&StagingOffer>,
    deadline: Duration,
) -> io::Result<()> {
    let start = member.node.now();
    let stored = |copy: StoredCopy| {
        let (took, profile) = (member.node.now() - start, member.profile());
        let mut state = member.state();
        state.inventory.files.add(copy);
        state.traffic.pace.record(copy.size, took, deadline, &profile);
    };
    member.guarded(guards, |guards| member.node.put_object(guards, name, bytes, stage, &stored))?;
    member.node.note_progress(Work::Write);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_large_uploads_that_the_quorum_needs_may_be_silent_past_the_deadline() {
        let deadlines = |bytes, needed| {
            let Allowance { silence, total } =
                Allowance::new(Duration::from_secs(1), bytes, needed);
            (silence.as_secs(), total.as_secs())
        };
        assert_eq!(deadlines(16 << 10, true), (1, 4));
        assert_eq!(deadlines(16 << 10, false), (1, 4));
        assert_eq!(deadlines(16 << 20, true), (10, 4096));
        assert_eq!(deadlines(16 << 20, false), (1, 10));
    }
}
