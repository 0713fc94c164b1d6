//! Storing an object's files on all nodes at once, and telling a slow node from a dead one.
//!
//! A cloud mount shows no progress until an upload has ended. So a node whose upload is overdue is
//! given a *probe*, a small file to store beside it. While its probes succeed the node is slow, and
//! is waited for. One that stores nothing at all within the deadline leaves the write set.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::cluster::POLL;
use super::names::{self, Claim, Copy};
use super::{
    BLOCK_BYTES, Buffer, Cluster, Keyring, Kind, Layout, Member, ObjectId, PATIENCE, Roster, Slots,
    Writes,
};
use crate::node::{Inbox, Work};

const PROBE_BYTES: u64 = BLOCK_BYTES as u64;
/// An upload that makes progress gets at least so many deadlines.
const LEAST_DEADLINES: u32 = 4;
/// The most deadlines that a node gets without any progress, or when the quorum can do without it.
const MOST_DEADLINES: u32 = 10;
/// A link may keep a probe waiting behind the uploads. So a node that the quorum needs may be
/// silent for one deadline for each of these that are on their way to it.
const SILENT_BYTES: u64 = 256 << 10;

/// One node's file of an object, ready to be stored.
pub(super) struct Upload {
    pub slot: usize,
    pub copy: Copy,
    /// How many files get these bytes.
    pub files: u32,
    pub bytes: Buffer,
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

impl Cluster {
    /// Stores the files, and returns the slots that synced theirs. The others leave the write set.
    pub(super) fn upload(
        &self,
        layout: &Layout,
        roster: &Roster,
        id: ObjectId,
        uploads: Vec<Upload>,
    ) -> Slots {
        let inbox = Inbox::default();
        let sent = self.send(layout, roster, id, uploads, &inbox);
        let (mut waiting, mut stored) = (sent, Slots::NONE);
        let start = self.runtime.now();
        let (mut last_answer, mut next_check) = (start, start + POLL);
        while !waiting.is_empty() {
            for (slot, done) in inbox.collect(&*self.runtime, next_check) {
                waiting.remove(slot);
                last_answer = self.runtime.now();
                if done {
                    stored.insert(slot);
                }
            }
            let now = self.runtime.now();
            if now < next_check {
                continue;
            }
            next_check = now + POLL;
            let has_quorum = layout.is_quorum(stored);
            let needed = !has_quorum && layout.is_quorum(stored | waiting);
            let deadline = match self.is_hurried() && has_quorum {
                true => self.deadline.min(PATIENCE.max(4 * (last_answer - start))),
                false => self.deadline,
            };
            for (slot, member) in roster.among(waiting) {
                self.watch(member, deadline, needed, now - start);
                if member.state().writes == Writes::TimedOut {
                    waiting.remove(slot);
                }
            }
        }
        if stored != sent {
            self.attention.ring();
        }
        stored
    }

    /// Queues each upload on its node, and returns their slots.
    fn send(
        &self,
        layout: &Layout,
        roster: &Roster,
        id: ObjectId,
        uploads: Vec<Upload>,
        inbox: &Inbox<(usize, bool)>,
    ) -> Slots {
        let (mut sent, deadline) = (Slots::NONE, self.deadline);
        for upload in uploads {
            let slot = upload.slot;
            let Some(member) = roster.get(slot) else { continue };
            let (node, keyring) = (layout.nodes()[slot], self.keyring());
            let (reply, watch) = (inbox.reply(), inbox.reply());
            let bytes = upload.bytes.len() as u64 * u64::from(upload.files);
            member.state().uploading_bytes += bytes;
            let job = move |member: &Member| {
                let done = watch.is_wanted()
                    && member.id() == Some(node)
                    && member.store(&keyring, id, &upload, deadline);
                let mut state = member.state();
                state.uploading_bytes -= bytes;
                if done && !watch.is_wanted() {
                    state.late_uploads.push((node, id));
                }
                done
            };
            member.submit(Work::Write, job, move |done| reply.send((slot, done)));
            sent.insert(slot);
        }
        sent
    }

    /// Gives up on a member whose upload has `waited` too long, or probes one that is overdue.
    fn watch(&self, member: &Arc<Member>, deadline: Duration, needed: bool, waited: Duration) {
        let silence = member.node.stalled_for(Work::Write).unwrap_or(Duration::ZERO);
        let bytes = member.state().uploading_bytes;
        let allowance = Allowance::new(deadline, bytes, needed);
        if silence >= allowance.silence || waited >= allowance.total {
            member.node.count_errors(1);
            member.change_failed(&io::ErrorKind::TimedOut.into());
        } else if silence >= deadline / 3 && bytes > 2 * PROBE_BYTES {
            self.probe(member);
        }
    }

    /// Has the member store a small file, unless it is at that already. The file is a copy of our
    /// claim, so that a sweep removes it after a crash.
    fn probe(&self, member: &Arc<Member>) {
        let mut state = member.state();
        let (Writes::Claimed(claim), Some(guards)) = (state.writes, state.guards()) else { return };
        if std::mem::replace(&mut state.probing, true) {
            return;
        }
        drop(state);
        let name = Claim { copy: self.new_copy(), ..claim }.name();
        let job = move |member: &Member| {
            let stored = member.node.put(&guards, &name, &[0; PROBE_BYTES as usize]);
            if stored.is_ok() {
                member.node.note_progress(Work::Write);
            }
            let _ = member.node.remove(&guards, &name);
            // A node that fails a probe is not asked again until a survey has looked at it.
            member.state().probing = stored.is_err();
        };
        // The threads for writing may all be busy with the uploads in question.
        member.submit(Work::Read, job, drop);
    }
}

impl Member {
    /// Stores an upload, and removes the files that it replaces. Runs as a job.
    fn store(&self, keyring: &Keyring, id: ObjectId, upload: &Upload, deadline: Duration) -> bool {
        let Some(guards) = self.state().guards() else { return false };
        let copies = upload.copy..upload.copy + upload.files;
        let attempt = || {
            let replaced = self.state().copies(id).to_vec();
            for copy in copies.clone() {
                self.store_file(&guards, id, copy, &upload.bytes, deadline)?;
            }
            if id.kind == Kind::Commit {
                let names: Vec<String> =
                    self.node.list("", false)?.into_iter().map(|entry| entry.name).collect();
                if !self.review_claims(keyring, self.id(), &names) {
                    return Ok(false);
                }
            }
            for old in replaced.iter().filter(|old| !copies.contains(&old.copy)) {
                self.node.remove(&guards, &names::object_path(id, old.copy))?;
                self.state().forget_file(id, old.copy);
            }
            Ok(true)
        };
        let outcome = attempt();
        let bytes = upload.bytes.len() as u64 * u64::from(upload.files);
        self.account_for(outcome.is_ok().then_some(bytes));
        outcome.unwrap_or_else(|error| {
            self.change_failed(&error);
            false
        })
    }

    fn store_file(
        &self,
        guards: &[String],
        id: ObjectId,
        copy: Copy,
        bytes: &[u8],
        deadline: Duration,
    ) -> io::Result<()> {
        let (path, start) = (names::object_path(id, copy), self.node.now());
        match self.put_or_remove(guards, &path, bytes) {
            // Its folder may have been removed, empty as it was, just as we entered it.
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                self.put_or_remove(guards, &path, bytes)?
            }
            outcome => outcome?,
        }
        self.node.note_progress(Work::Write);
        let took = self.node.now() - start;
        let mut state = self.state();
        state.add_file(id, copy, bytes.len() as u64);
        let remote = state.capacity.is_some_and(|capacity| capacity.remote);
        state.pace.record(bytes.len() as u64, took, deadline, remote);
        Ok(())
    }

    /// Stores a new file. If that fails, it tries to leave nothing behind.
    pub(super) fn put_or_remove(
        &self,
        guards: &[String],
        path: &str,
        bytes: &[u8],
    ) -> io::Result<()> {
        self.node.put(guards, path, bytes).inspect_err(|error| {
            if error.kind() != io::ErrorKind::AlreadyExists {
                let _ = self.node.remove(guards, path);
            }
        })
    }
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
