//! Checking every share of an object, and recomputing those that are lost.

use std::io;
use std::sync::Arc;

use super::fetch::{Fetch, Trouble};
use super::names;
use super::object::{NOTE_RECORD_BYTES, second_half};
use super::plan::{Plan, Want};
use super::read::batches;
use super::tag::{ObjectKey, Place};
use super::upload::Upload;
use super::write::finish_commit;
use super::{
    BLOCK_BYTES, Cluster, Error, Kind, Layout, Member, Note, Object, ObjectId, PATIENCE,
    RECORD_BYTES, Slots,
};
use crate::node::Work;

/// What each present node has of an object.
pub struct Inspection {
    /// By stripe: the slots whose share is right.
    pub good: Vec<Slots>,
    /// The slots that answered every read. Of the others we cannot tell what they have.
    pub heard: Slots,
    /// Those of them with every share, and the note if there is one.
    pub intact: Slots,
}

/// What the nodes that list a commit have at the end of its file.
#[derive(Default)]
pub struct Notes {
    /// The number of stripes, and the note.
    pub found: Option<(u64, Note)>,
    pub genuine: Slots,
    /// Nodes that gave an error or no answer.
    pub silent: Slots,
    /// Nodes that have a spoilt note beside a right one, as far as that was looked for.
    worn: Slots,
}

/// What one node has at the end of a commit's files.
#[derive(Default)]
struct NoteReading {
    found: Option<(u64, Note)>,
    any_bad: bool,
}

impl Member {
    /// Reads a commit's note from the first copy in which it is right, or from `all` copies.
    fn read_note(
        &self,
        key: &ObjectKey,
        id: ObjectId,
        slot: usize,
        all: bool,
    ) -> io::Result<NoteReading> {
        let (mut reading, mut failure) = (NoteReading::default(), None);
        let copies = self.state().copies(id).to_vec();
        for file in copies.iter().filter(|file| file.size >= RECORD_BYTES as u64) {
            let half = second_half(id.kind, file.size);
            let length = half.unwrap_or(file.size);
            let stripes = (length - NOTE_RECORD_BYTES as u64) / RECORD_BYTES as u64;
            let offset = stripes * RECORD_BYTES as u64;
            for start in std::iter::once(0).chain(half) {
                let mut tail = vec![0; (length - offset) as usize];
                let path = names::object_path(id, file.copy);
                let outcome = self.node.read(&path, start + offset, &mut tail);
                let (record, padding) = tail.split_at(NOTE_RECORD_BYTES);
                let is_right = outcome.as_ref().is_ok_and(|count| *count >= NOTE_RECORD_BYTES)
                    && key.verify(Place::Note { slot, stripes }, record);
                reading.any_bad |= !is_right || padding.iter().any(|byte| *byte != 0);
                failure = outcome.err().or(failure);
                if is_right {
                    reading.found = Some((stripes, std::array::from_fn(|index| record[index])));
                    if !all {
                        return Ok(reading);
                    }
                }
            }
        }
        failure.filter(|_| reading.found.is_none()).map_or(Ok(reading), Err)
    }
}

impl Cluster {
    /// Runs `job` on each of these slots of the layout that does not hang. Of two copies of a node
    /// it takes the one that has the object.
    fn on_slots<T: Send + 'static>(
        &self,
        layout: &Layout,
        id: ObjectId,
        slots: Slots,
        job: impl Fn(&Member, usize) -> T + Send + Sync + 'static,
    ) -> Vec<(usize, T)> {
        let roster = self.roster(layout).for_reading(id);
        let (slots, members): (Vec<usize>, Vec<Arc<Member>>) = roster
            .among(slots & roster.responsive())
            .map(|(slot, member)| (slot, member.clone()))
            .unzip();
        let places: Vec<_> =
            members.iter().map(|member| member.node.path().to_owned()).zip(slots).collect();
        let patience = if self.is_hurried() { PATIENCE } else { self.deadline };
        let answers = self.on_each(&members, Work::Read, patience, move |member| {
            let slot = places.iter().find(|(path, _)| path == member.node.path())?.1;
            Some((slot, job(member, slot)))
        });
        answers.into_iter().flatten().flatten().collect()
    }

    /// Reads a commit's note from each of these nodes.
    pub fn notes(&self, layout: &Layout, id: ObjectId, slots: Slots) -> Notes {
        self.read_notes(layout, id, slots, false)
    }

    fn read_notes(&self, layout: &Layout, id: ObjectId, slots: Slots, all: bool) -> Notes {
        let key = layout.key.for_object(layout.descriptor.volume, id);
        let slots = slots & self.roster(layout).for_reading(id).select(|state| state.holds(id));
        let read = move |member: &Member, slot| member.read_note(&key, id, slot, all);
        let mut notes = Notes { silent: slots, ..Notes::default() };
        for (slot, answer) in self.on_slots(layout, id, slots, read) {
            let Ok(NoteReading { found, any_bad }) = answer else { continue };
            notes.silent.remove(slot);
            if found.is_some() {
                notes.genuine.insert(slot);
                notes.found = notes.found.or(found);
                if any_bad {
                    notes.worn.insert(slot);
                }
            }
        }
        notes
    }

    /// Whether any node has a right first share of this object, which proves that we wrote its name.
    pub fn is_genuine(&self, layout: &Layout, id: ObjectId) -> bool {
        let (key, pool) =
            (Arc::new(layout.key.for_object(layout.descriptor.volume, id)), self.pool.clone());
        let first_share = move |member: &Member, slot| {
            Fetch { id, key: key.clone(), slot, stripes: 0..1, pool: pool.clone() }
                .run(member)
                .share(0)
                .is_some()
        };
        self.on_slots(layout, id, layout.all(), first_share).iter().any(|(_, right)| *right)
    }

    /// Makes the next reads of an object come from the nodes' media. A good copy in the system's
    /// cache would hide rot under it.
    pub fn uncache(&self, layout: &Layout, id: ObjectId) {
        self.on_slots(layout, id, layout.all(), move |member, _| {
            let copies = member.state().copies(id).to_vec();
            for file in copies {
                member.node.backend().uncache(&names::object_path(id, file.copy));
            }
        });
    }

    /// The same for every header.
    pub fn uncache_headers(&self) {
        self.on_each(&self.members(), Work::Survey, PATIENCE, |member| {
            let headers = member.state().headers.clone();
            headers.iter().for_each(|header| member.node.backend().uncache(&header.name));
        });
    }

    /// Reads and checks every share on every present node, and makes the object's flaws say so.
    pub fn inspect(&self, layout: &Layout, object: &Object) -> Inspection {
        let (id, key) =
            (object.id, Arc::new(layout.key.for_object(layout.descriptor.volume, object.id)));
        let (mut good, mut worn) = (Vec::new(), Slots::NONE);
        let (mut answering, mut erring, mut absent) = (layout.all(), Slots::NONE, Slots::NONE);
        for stripes in batches(layout, 0..object.stripes) {
            good.resize(stripes.end as usize, Slots::NONE);
            let (key, pool) = (key.clone(), self.pool.clone());
            let answers = self.on_slots(layout, id, answering, move |member, slot| {
                let fetched = Fetch {
                    id,
                    key: key.clone(),
                    slot,
                    stripes: stripes.clone(),
                    pool: pool.clone(),
                }
                .check(member);
                (
                    fetched.trouble,
                    fetched.worn,
                    stripes
                        .clone()
                        .filter(|stripe| fetched.share(*stripe).is_some())
                        .collect::<Vec<u64>>(),
                )
            });
            answering = answers.iter().map(|(slot, _)| *slot).collect();
            for (slot, (trouble, is_worn, stripes)) in answers {
                if is_worn {
                    worn.insert(slot);
                }
                stripes.into_iter().for_each(|stripe| good[stripe as usize].insert(slot));
                match trouble {
                    Some(Trouble::Error) => erring.insert(slot),
                    Some(Trouble::NoFile) => absent.insert(slot),
                    Some(Trouble::NoNode) => answering.remove(slot),
                    None => {}
                }
            }
        }
        let (mut intact, wanted_healing) = (answering, object.wants_healing());
        object.clear_flaws(answering);
        let mut record = |stripe, right: Slots| {
            intact = intact & right;
            (answering - right - absent)
                .iter()
                .for_each(|slot| object.add_flaw(slot, stripe, wanted_healing));
        };
        (0..).zip(&good).for_each(|(stripe, right)| record(stripe, *right));
        if id.kind == Kind::Commit {
            let notes = self.read_notes(layout, id, answering, true);
            worn = worn | notes.worn;
            record(object.stripes, notes.genuine);
            erring = erring | notes.silent;
        }
        object.add_wear(worn & answering, wanted_healing);
        Inspection { good, heard: answering - erring, intact }
    }

    /// Writes new files of the object on these nodes, with the very shares that they first had,
    /// and returns those that synced theirs. Each replaces the node's old file only after that.
    pub fn mend(&self, layout: &Layout, object: &Object, targets: Slots) -> Result<Slots, Error> {
        let key = layout.key.for_object(layout.descriptor.volume, object.id);
        let (roster, form) = (self.roster(layout), object.form(self.features()));
        let upload = |slot| {
            let unused = roster.get(slot).is_some_and(|member| {
                let state = member.state();
                state.blank && !state.holds(object.id)
            });
            Upload {
                slot,
                copy: if unused { 0 } else { self.new_copy() },
                files: form.files,
                bytes: self.buffer(form.bytes as usize),
            }
        };
        let mut uploads: Vec<Upload> = targets.iter().map(upload).collect();
        let mut recompute = |stripe: u64, plan: &Plan, shares: &[&[u8]]| {
            let start = stripe as usize * RECORD_BYTES;
            let mut outputs: Vec<&mut [u8]> = uploads
                .iter_mut()
                .map(|upload| &mut upload.bytes[start..start + BLOCK_BYTES])
                .collect();
            plan.kernel.apply(shares, &mut outputs);
            for Upload { slot, bytes, .. } in &mut uploads {
                key.seal(
                    Place::Share { slot: *slot, stripe },
                    &mut bytes[start..start + RECORD_BYTES],
                );
            }
        };
        if !self
            .gather(layout, object, 0..object.stripes, &|_| Want::Shares(targets), &mut recompute)
            .is_empty()
        {
            return Err(Error::Undecodable);
        }
        if object.id.kind == Kind::Commit {
            let (_, note) =
                self.notes(layout, object.id, layout.all()).found.ok_or(Error::Undecodable)?;
            for upload in &mut uploads {
                finish_commit(&key, object, upload.slot, &note, &mut upload.bytes);
            }
        }
        let mended = self.upload(layout, &roster, object.id, uploads);
        // Should one of these names have to be written again, it must be a new one.
        roster.among(targets - mended).for_each(|(_, member)| member.state().blank = false);
        object.clear_flaws(mended);
        object.set_holders(object.holders() | mended);
        Ok(mended)
    }
}
