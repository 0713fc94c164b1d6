//! Encoding an object, and storing its files on all nodes at once.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::cluster::{POLL, Roster};
use super::names::{self, Copy};
use super::tag::{ObjectKey, Place};
use super::{
    BLOCK_BYTES, Buffer, Cluster, Error, Keyring, Kind, Layout, Member, Note, Object, ObjectId,
    PATIENCE, RECORD_BYTES, Slots, Writes,
};
use crate::node::{Inbox, Work};

/// One node's file of an object, ready to be stored.
pub(super) struct Upload {
    pub slot: usize,
    pub copy: Copy,
    pub bytes: Buffer,
}

/// Which turn of the rotation a stripe has. Adding the serial rotates objects of one stripe too.
pub(super) fn turn(layout: &Layout, id: ObjectId, stripe: u64) -> usize {
    (id.serial.wrapping_add(stripe) % layout.code.n() as u64) as usize
}

pub(super) fn seal_note(
    key: &ObjectKey,
    object: &Object,
    slot: usize,
    note: &Note,
    file: &mut [u8],
) {
    let record = &mut file[object.stripes as usize * RECORD_BYTES..];
    record[..note.len()].copy_from_slice(note);
    key.seal(Place::Note { slot, stripes: object.stripes }, record);
}

impl Cluster {
    /// Stores `data` as a new object on the nodes in `targets`. It succeeds if a quorum of them
    /// synced it; the object's holders say which. `note` is for commits, and for them only.
    pub fn write(
        &self,
        layout: &Layout,
        id: ObjectId,
        data: &[u8],
        note: Option<&Note>,
        targets: Slots,
    ) -> Result<Arc<Object>, Error> {
        debug_assert_eq!(note.is_some(), id.kind == Kind::Commit);
        self.require_quorum(layout, targets)?;
        let object = self.object(id, (data.len() as u64).div_ceil(layout.stripe_bytes()));
        let files = self.encode(layout, &object, data, note)?;
        let uploads = files.into_iter().enumerate().filter(|(slot, _)| targets.contains(*slot));
        let uploads = uploads.map(|(slot, bytes)| Upload { slot, copy: 0, bytes }).collect();
        let holders = self.upload(layout, &self.roster(layout), id, uploads);
        if self.is_overtaken() {
            return Err(Error::Overtaken);
        }
        self.require_quorum(layout, holders)?;
        object.set_holders(holders);
        Ok(object)
    }

    /// Fails unless these nodes may write. If only full nodes are lacking, the cause is space.
    pub fn require_quorum(&self, layout: &Layout, slots: Slots) -> Result<(), Error> {
        layout.require_quorum(slots).map_err(|error| {
            let full = self.roster(layout).select(|state| state.writes == Writes::Full);
            if layout.is_quorum(slots | full) { Error::NoSpace } else { error }
        })
    }

    /// Each stripe is drawn, encoded and tagged in one go, while it is in the processor's cache.
    fn encode(
        &self,
        layout: &Layout,
        object: &Object,
        data: &[u8],
        note: Option<&Note>,
    ) -> Result<Vec<Buffer>, Error> {
        let (code, stripe_bytes) = (&layout.code, layout.stripe_bytes() as usize);
        let key = layout.key.for_object(layout.descriptor.volume, object.id);
        let mut files: Vec<Buffer> =
            (0..code.n()).map(|_| self.buffer(object.file_bytes() as usize)).collect();
        let mut draw = self.entropy.stream()?;
        let mut random = vec![0; code.k_s() * BLOCK_BYTES];
        for (index, mut blocks) in data.chunks(stripe_bytes).enumerate() {
            let stripe = index as u64;
            let padded;
            if blocks.len() < stripe_bytes {
                padded = [blocks, &vec![0; stripe_bytes - blocks.len()]].concat();
                blocks = &padded;
            }
            draw(&mut random)?;
            let inputs: Vec<&[u8]> =
                blocks.chunks(BLOCK_BYTES).chain(random.chunks(BLOCK_BYTES)).collect();
            let (turn, start) = (turn(layout, object.id, stripe), index * RECORD_BYTES);
            let mut columns: Vec<&mut [u8]> = (0..code.n()).map(|_| &mut [][..]).collect();
            for (slot, file) in files.iter_mut().enumerate() {
                columns[code.column(slot, turn)] = &mut file[start..start + BLOCK_BYTES];
            }
            code.encoder().apply(&inputs, &mut columns);
            for (slot, file) in files.iter_mut().enumerate() {
                key.seal(Place::Share { slot, stripe }, &mut file[start..start + RECORD_BYTES]);
            }
        }
        if let Some(note) = note {
            files
                .iter_mut()
                .enumerate()
                .for_each(|(slot, file)| seal_note(&key, object, slot, note, file));
        }
        Ok(files)
    }

    /// Stores the files, and returns the slots that synced theirs. The others leave the write set.
    pub(super) fn upload(
        &self,
        layout: &Layout,
        roster: &Roster,
        id: ObjectId,
        uploads: Vec<Upload>,
    ) -> Slots {
        let (inbox, keyring) = (Inbox::default(), self.keyring());
        let (mut waiting, mut stored) = (Slots::NONE, Slots::NONE);
        for upload in uploads {
            let (slot, keyring, reply, watch) =
                (upload.slot, keyring.clone(), inbox.reply(), inbox.reply());
            let Some(member) = roster.get(slot) else { continue };
            let node = layout.nodes()[slot];
            let job = move |member: &Member| {
                watch.is_wanted() && member.id() == Some(node) && member.store(&keyring, id, upload)
            };
            member.submit(Work::Write, job, move |done| reply.send((slot, done)));
            waiting.insert(slot);
        }
        let (start, sent) = (self.runtime.now(), waiting);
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
            let can_leave = self.is_hurried() && layout.is_quorum(stored);
            let limit = if can_leave {
                self.deadline.min(PATIENCE.max(4 * (last_answer - start)))
            } else {
                self.deadline
            };
            for (slot, member) in roster.among(waiting) {
                // A node that is working through earlier writes gets longer, but not for ever.
                let stalled = member.node.stalled_for(Work::Write).unwrap_or(Duration::ZERO);
                if stalled >= limit || now - start >= 4 * limit {
                    member.node.count_errors(1);
                    member.change_failed(&io::ErrorKind::TimedOut.into());
                }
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
}

impl Member {
    /// Stores one file, and removes the copies that it replaces. Runs as a job.
    fn store(&self, keyring: &Keyring, id: ObjectId, upload: Upload) -> bool {
        let Some(guards) = self.state().guards() else { return false };
        let Upload { copy, bytes, .. } = upload;
        let attempt = || {
            let path = names::object_path(id, copy);
            let put = || self.node.put(&guards, &path, &bytes);
            // A sweep may have removed the folder, empty as it was, just as we entered it.
            let stored = put().or_else(|error| {
                if error.kind() == io::ErrorKind::NotFound { put() } else { Err(error) }
            });
            if let Err(error) = stored {
                if error.kind() != io::ErrorKind::AlreadyExists {
                    let _ = self.node.remove(&guards, &path);
                }
                return Err(error);
            }
            let replaced = self.state().copies(id).to_vec();
            self.state().add_file(id, copy, bytes.len() as u64);
            if id.kind == Kind::Commit {
                let names: Vec<String> =
                    self.node.list("", false)?.into_iter().map(|entry| entry.name).collect();
                if !self.review_claims(keyring, self.id(), &names) {
                    return Ok(false);
                }
            }
            for old in replaced.iter().filter(|old| old.copy != copy) {
                self.node.remove(&guards, &names::object_path(id, old.copy))?;
                self.state().forget_file(id, old.copy);
            }
            Ok(true)
        };
        let outcome = attempt();
        self.account_for(outcome.is_ok().then_some(bytes.len() as u64));
        outcome.unwrap_or_else(|error| {
            self.change_failed(&error);
            false
        })
    }
}
