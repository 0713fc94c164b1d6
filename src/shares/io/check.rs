//! Checking what each node has of an object.

use std::collections::BTreeMap;
use std::io;

use super::fetch::{Fetch, Trouble};
use super::sources::Sources;
use crate::node::{CopyLocation, Folder, Kind, ObjectId, Work};
use crate::shares::cluster::Cluster;
use crate::shares::format::{
    Layout, NOTE_RECORD_BYTES, NoteBytes, ObjectKey, RECORD_BYTES, Slots, TagPosition,
};
use crate::shares::membership::listing;
use crate::shares::membership::member::{Member, PATIENCE};
use crate::shares::object::{self, Object};

/// What each present node has of an object.
pub struct Inspection {
    /// By stripe: the slots whose share is right.
    pub good: Vec<Slots>,
    /// The slots that were there throughout.
    pub reached: Slots,
    /// Those of them that answered every read. Of the others we cannot tell what they have.
    pub heard: Slots,
    /// Those of them with every share, and the note if there is one.
    pub intact: Slots,
}

/// What the nodes that list a commit have at the end of its file.
#[derive(Default)]
pub struct Notes {
    /// The number of stripes, and the note.
    pub found: Option<(u64, NoteBytes)>,
    pub genuine: Slots,
    /// Nodes that gave an error or no answer.
    pub silent: Slots,
    /// Those of them that could not be reached, as far as that was looked for.
    away: Slots,
    /// Nodes that have a spoilt note beside a right one, as far as that was looked for.
    worn: Slots,
}

/// What one node has at the end of a commit's files.
#[derive(Default)]
pub(super) struct NoteReading {
    pub found: Option<(u64, NoteBytes)>,
    any_bad: bool,
}

/// Runs `job` on each of these slots of the layout that does not hang. Of two copies of a node
/// it takes the one that has the object.
fn on_slots<T: Send + 'static>(
    cluster: &Cluster,
    layout: &Layout,
    id: ObjectId,
    slots: Slots,
    job: impl Fn(&Member, usize) -> T + Send + Sync + 'static,
) -> Vec<(usize, T)> {
    let nodes = cluster.node_map(layout).for_reading(id);
    let mut members = Vec::new();
    let mut slot_at = BTreeMap::new();
    for (slot, member) in nodes.among(slots & nodes.responsive()) {
        members.push(member.clone());
        slot_at.insert(member.path().to_owned(), slot);
    }
    let patience = if cluster.has_short_deadline() { PATIENCE } else { cluster.deadline };
    let answers = cluster.on_each(&members, Work::Read, patience, move |member| {
        let slot = slot_at[member.path()];
        (slot, job(member, slot))
    });
    answers.into_iter().flatten().collect()
}

/// Reads a commit's note from each of these nodes.
pub fn notes(cluster: &Cluster, layout: &Layout, id: ObjectId, slots: Slots) -> Notes {
    read_notes(cluster, layout, id, slots, false)
}

fn read_notes(
    cluster: &Cluster,
    layout: &Layout,
    id: ObjectId,
    slots: Slots,
    all_copies: bool,
) -> Notes {
    let key = layout.object_key(id);
    let slots = slots & cluster.node_map(layout).for_reading(id).listing(id);
    let read = move |member: &Member, slot| {
        let reading = read_note(member, &key, id, slot, all_copies);
        reading.map_err(|error| Trouble::of(member, &error, all_copies))
    };
    let mut notes = Notes { silent: slots, away: slots, ..Notes::default() };
    for (slot, answer) in on_slots(cluster, layout, id, slots, read) {
        if !matches!(answer, Err(Trouble::NoNode)) {
            notes.away.remove(slot);
        }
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

/// Reads a commit's note from the first copy in which it is right, or from all copies.
pub(super) fn read_note(
    member: &Member,
    key: &ObjectKey,
    id: ObjectId,
    slot: usize,
    all_copies: bool,
) -> io::Result<NoteReading> {
    let mut reading = NoteReading::default();
    let mut failure = None;
    listing::fill_in(member, Folder::of(id))?;
    let copies: Vec<_> = member.state().files().copies(id).collect();
    for file in copies.iter().filter(|file| file.size >= RECORD_BYTES as u64) {
        let half = object::second_half(id.kind, file.size);
        let length = half.unwrap_or(file.size);
        let stripes = object::commit_stripes(length);
        let offset = stripes * RECORD_BYTES as u64;
        for start in std::iter::once(0).chain(half) {
            let is_file = matches!(file.location, CopyLocation::File(_));
            let mut tail =
                vec![0; if is_file { (length - offset) as usize } else { NOTE_RECORD_BYTES }];
            let outcome = member.node.read_object(file, start + offset, &mut tail);
            let (record, padding) = tail.split_at(NOTE_RECORD_BYTES);
            let is_right = outcome.as_ref().is_ok_and(|count| *count >= NOTE_RECORD_BYTES)
                && key.verify(TagPosition::Note { slot, stripes }, record);
            reading.any_bad |= !is_right || padding.iter().any(|byte| *byte != 0);
            failure = outcome.err().or(failure);
            if is_right {
                reading.found = Some((stripes, std::array::from_fn(|index| record[index])));
                if !all_copies {
                    return Ok(reading);
                }
            }
        }
    }
    match failure {
        Some(error) if reading.found.is_none() => Err(error),
        _ => Ok(reading),
    }
}

/// Whether any node has a right first share of this object, which proves that we wrote its name.
pub fn is_genuine(cluster: &Cluster, layout: &Layout, id: ObjectId) -> bool {
    let fetch = Fetch::new(&cluster.pool, layout, id, 0..1);
    let is_right = move |member: &Member, slot| fetch.of(slot).run(member).is_complete();
    on_slots(cluster, layout, id, layout.all(), is_right).iter().any(|(_, right)| *right)
}

/// Makes the next reads of an object come from the nodes' media. A good copy in the system's
/// cache would hide rot under it.
pub fn uncache(cluster: &Cluster, layout: &Layout, id: ObjectId) {
    on_slots(cluster, layout, id, layout.all(), move |member, _| {
        let copies: Vec<_> = member.state().files().copies(id).collect();
        for file in copies {
            member.node.uncache_object(&file);
        }
    });
}

/// The same for every header.
pub fn uncache_headers(cluster: &Cluster) {
    cluster.on_each(&cluster.members(), Work::Survey, PATIENCE, |member| {
        let headers = member.state().inventory.headers.clone();
        for header in headers {
            member.node.uncache(&header.name);
        }
    });
}

/// Reads and checks every share on every present node, and makes the object's flaws say so.
pub fn inspect(cluster: &Cluster, layout: &Layout, object: &Object) -> Inspection {
    let mut good = vec![Slots::NONE; object.stripes as usize];
    let mut answering = layout.all();
    let mut worn = Slots::NONE;
    let mut erring = Slots::NONE;
    let mut without_file = Slots::NONE;
    let step = Sources::all(cluster.node_map(layout)).batch_stripes(layout);
    for first in (0..object.stripes).step_by(step as usize) {
        let stripes = first..object.stripes.min(first + step);
        let fetch = Fetch::new(&cluster.pool, layout, object.id, stripes);
        let read = move |member: &Member, slot| fetch.of(slot).check(member);
        let answers = on_slots(cluster, layout, object.id, answering, read);
        answering = answers.iter().map(|(slot, _)| *slot).collect();
        for (slot, reading) in answers {
            if reading.worn {
                worn.insert(slot);
            }
            for stripe in reading.stripes.clone().filter(|it| reading.share(*it).is_some()) {
                good[stripe as usize].insert(slot);
            }
            match reading.trouble {
                Some(Trouble::Error) => erring.insert(slot),
                Some(Trouble::NoFile) => without_file.insert(slot),
                Some(Trouble::NoNode) => answering.remove(slot),
                None => {}
            }
        }
    }
    let is_commit = object.id.kind == Kind::Commit;
    let notes = is_commit.then(|| read_notes(cluster, layout, object.id, answering, true));
    if let Some(notes) = &notes {
        answering = answering - notes.away;
    }
    let wanted_healing = object.wants_healing();
    object.clear_flaws(answering);
    let mut intact = answering;
    let mut record = |stripe, right: Slots| {
        intact = intact & right;
        for slot in (answering - right - without_file).iter() {
            object.add_flaw(slot, stripe, wanted_healing);
        }
    };
    for (stripe, right) in (0..).zip(&good) {
        record(stripe, *right);
    }
    if let Some(notes) = notes {
        record(object.stripes, notes.genuine);
        worn = worn | notes.worn;
        erring = erring | notes.silent;
    }
    object.add_wear(worn & answering, wanted_healing);
    Inspection { good, reached: answering, heard: answering - erring, intact }
}
