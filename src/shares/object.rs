//! A stored object, what is known of its files, and the handles that keep those files.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, MutexGuard};

use super::changed::Changed;
use super::format::{BLOCK_BYTES, Features, NOTE_RECORD_BYTES, RECORD_BYTES, Slots};
use crate::node::{Kind, LayoutId, ObjectId};

/// More flaws than this in one object are remembered less exactly, as one range for each slot.
const MAX_FLAWS: usize = 512;

/// The files of an object are kept for as long as a handle to it lives.
pub struct Object {
    pub id: ObjectId,
    pub stripes: u64,
    condition: Mutex<ObjectCondition>,
    news: Arc<News>,
}

/// What handles tell the one who gave them out.
#[derive(Default)]
struct News {
    dropped: Mutex<Vec<ObjectId>>,
    changed: Mutex<Changed>,
}

/// How a node stores an object. Metadata is held twice: a checkpoint in two files, and a commit
/// in the two halves of one, so that an `fsync` still costs one file.
#[derive(Clone, Copy)]
pub struct Form {
    pub files: u32,
    /// The size of each.
    pub bytes: u64,
}

impl Form {
    pub fn total_bytes(self) -> u64 {
        u64::from(self.files) * self.bytes
    }
}

/// Where the second half starts, if a file of this size holds its object twice. A commit that is
/// held once never has such a size.
pub(in crate::shares) fn second_half(kind: Kind, size: u64) -> Option<u64> {
    let is_double = kind == Kind::Commit && size > 0 && size.is_multiple_of(2 * BLOCK_BYTES as u64);
    is_double.then_some(size / 2)
}

/// How many stripes a commit has, if one copy of it takes so many bytes.
pub(in crate::shares) fn commit_stripes(bytes: u64) -> u64 {
    bytes.saturating_sub(NOTE_RECORD_BYTES as u64) / RECORD_BYTES as u64
}

#[derive(Default)]
struct ObjectCondition {
    /// Nodes on which a file of it was once synced. A file on any other may be torn.
    holders: Slots,
    flaws: Vec<(usize, Range<u64>)>,
    /// Nodes that hold it twice, with one of the two spoilt. They can still give every share.
    worn: Slots,
    /// A read met the flaws. Those that only a scrub saw wait for `repair`.
    wants_healing: bool,
}

impl Object {
    /// Whoever hears of the change then waits for the lock, and so sees it.
    fn change(&self) -> MutexGuard<'_, ObjectCondition> {
        let condition = self.condition.lock();
        self.news.changed.lock().note(self.id);
        condition
    }

    /// The size of one node's shares, with the note if there is one.
    pub fn file_bytes(&self) -> u64 {
        let note = if self.id.kind == Kind::Commit { NOTE_RECORD_BYTES } else { 0 };
        self.stripes * RECORD_BYTES as u64 + note as u64
    }

    /// Whether a file of this size may hold all of that, once or twice.
    pub(in crate::shares) fn is_whole(&self, size: u64) -> bool {
        size == self.file_bytes() || size == self.form(Features::ALL).bytes
    }

    pub fn form(&self, features: Features) -> Form {
        let once = self.file_bytes();
        match self.id.kind {
            Kind::Checkpoint => Form { files: 2, bytes: once },
            // No block of the disk holds parts of both halves.
            Kind::Commit if features.double_commits => {
                Form { files: 1, bytes: 2 * once.next_multiple_of(BLOCK_BYTES as u64) }
            }
            Kind::Commit | Kind::Data => Form { files: 1, bytes: once },
        }
    }

    pub fn worn(&self) -> Slots {
        self.condition.lock().worn
    }

    pub(in crate::shares) fn add_wear(&self, slots: Slots, heal: bool) {
        let mut condition = self.change();
        condition.worn = condition.worn | slots;
        condition.wants_healing |= heal && !slots.is_empty();
    }

    pub fn holders(&self) -> Slots {
        self.condition.lock().holders
    }

    pub fn set_holders(&self, holders: Slots) {
        self.change().holders = holders;
    }

    pub fn add_holder(&self, slot: usize) {
        self.change().holders.insert(slot);
    }

    /// Has its flaws mended as soon as that can be done, as if a read had met them.
    pub fn ask_for_healing(&self) {
        if !(self.flawed() | self.worn()).is_empty() {
            self.change().wants_healing = true;
        }
    }

    pub fn wants_healing(&self) -> bool {
        self.condition.lock().wants_healing
    }

    /// Slots with a bad share among these stripes. A bad note counts as the stripe after the last.
    pub fn flawed_in(&self, stripes: &Range<u64>) -> Slots {
        let condition = self.condition.lock();
        let overlaps = |flaw: &Range<u64>| flaw.start < stripes.end && stripes.start < flaw.end;
        condition.flaws.iter().filter(|(_, flaw)| overlaps(flaw)).map(|(slot, _)| *slot).collect()
    }

    pub fn flawed(&self) -> Slots {
        self.flawed_in(&(0..u64::MAX))
    }

    /// Cuts the object into runs of stripes that have the same flawed slots.
    pub fn runs(&self) -> Vec<(Range<u64>, Slots)> {
        let mut cuts = vec![0, self.stripes];
        cuts.extend(
            self.condition.lock().flaws.iter().flat_map(|(_, flaw)| [flaw.start, flaw.end]),
        );
        cuts.retain(|cut| *cut <= self.stripes);
        cuts.sort_unstable();
        cuts.dedup();
        cuts.windows(2)
            .map(|pair| (pair[0]..pair[1], self.flawed_in(&(pair[0]..pair[1]))))
            .collect()
    }

    pub(in crate::shares) fn add_flaw(&self, slot: usize, stripe: u64, heal: bool) {
        let mut condition = self.change();
        condition.wants_healing |= heal;
        let crowded = condition.flaws.len() >= MAX_FLAWS;
        let distance = |flaw: &Range<u64>| {
            flaw.start.saturating_sub(stripe + 1).max(stripe.saturating_sub(flaw.end))
        };
        let own =
            condition.flaws.iter_mut().filter(|(other, _)| *other == slot).map(|(_, flaw)| flaw);
        match own.min_by_key(|flaw| distance(flaw)).filter(|flaw| crowded || distance(flaw) == 0) {
            Some(flaw) => *flaw = flaw.start.min(stripe)..flaw.end.max(stripe + 1),
            None => condition.flaws.push((slot, stripe..stripe + 1)),
        }
    }

    pub(in crate::shares) fn clear_flaws(&self, slots: Slots) {
        let mut condition = self.change();
        condition.flaws.retain(|(slot, _)| !slots.contains(*slot));
        condition.worn = condition.worn - slots;
        condition.wants_healing &= !(condition.flaws.is_empty() && condition.worn.is_empty());
    }
}

impl Drop for Object {
    fn drop(&mut self) {
        self.news.dropped.lock().push(self.id);
    }
}

/// Gives each object one handle, and remembers the objects whose last handle has gone.
#[derive(Default)]
pub struct Handles {
    live: Mutex<BTreeMap<ObjectId, Weak<Object>>>,
    news: Arc<News>,
}

impl Handles {
    pub fn get(&self, id: ObjectId, stripes: u64) -> Arc<Object> {
        let mut live = self.live.lock();
        let new = |news| Arc::new(Object { id, stripes, condition: Mutex::default(), news });
        if let Some(object) = live.get(&id).and_then(Weak::upgrade) {
            // A handle without stripes only keeps files. Whoever reads them gets one beside it.
            return if object.stripes == 0 && stripes > 0 { new(Arc::default()) } else { object };
        }
        let object = new(self.news.clone());
        live.insert(id, Arc::downgrade(&object));
        object
    }

    pub fn is_held(&self, id: ObjectId) -> bool {
        let mut live = self.live.lock();
        let is_held = live.get(&id).is_some_and(|handle| handle.strong_count() > 0);
        if !is_held {
            live.remove(&id);
        }
        is_held
    }

    pub fn any_in(&self, layout: LayoutId) -> bool {
        let live = self.live.lock();
        live.iter().any(|(id, handle)| id.layout == layout && handle.strong_count() > 0)
    }

    /// The objects whose holders or flaws have changed since the last call.
    pub fn take_changed(&self) -> Changed {
        self.news.changed.lock().take()
    }

    pub fn has_dropped(&self) -> bool {
        !self.news.dropped.lock().is_empty()
    }

    /// Takes the chosen ones of the objects whose last handle has gone, unless they got another.
    pub fn take_dropped(&self, chosen: impl Fn(ObjectId) -> bool) -> Vec<ObjectId> {
        let mut ids: Vec<ObjectId> =
            self.news.dropped.lock().extract_if(.., |id| chosen(*id)).collect();
        ids.retain(|id| !self.is_held(*id));
        ids
    }
}
