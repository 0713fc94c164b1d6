//! The stored objects, which addresses each holds, and how much of each is live.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Bound, Range};
use std::sync::Arc;
use std::time::Duration;

use super::deferral::{Deferral, Moment};
use super::references::References;
use super::span::{Placement, Span};
use super::waste::{Usage, Waste};
use crate::shares::{Changed, LayoutId, Object, ObjectId};
use crate::store::format::ObjectRecord;

#[derive(Default)]
pub struct Index {
    references: References,
    entries: BTreeMap<ObjectId, Indexed>,
    /// By first address. They never overlap.
    segments: BTreeMap<u64, Segment>,
    /// Objects that may have nothing left that is needed.
    emptied: BTreeSet<ObjectId>,
    chain: BTreeSet<ObjectId>,
    /// Of the objects that could not be read for healing or moving.
    backoffs: BTreeMap<ObjectId, Deferral>,
    waste: Waste,
    /// The objects that have come or gone, or are needed in another way than before.
    changed: Changed,
    totals: BTreeMap<LayoutId, Totals>,
    payload: u64,
}

#[derive(Clone, Copy, Default)]
struct Totals {
    objects: usize,
    live: u64,
}

/// An object in the index. Others get to read it, and only the index changes it.
pub struct Indexed {
    pub object: Arc<Object>,
    /// The bytes that it was written with, without padding.
    pub payload: u64,
    pub live: u64,
    /// It holds a part of the checkpoint or the journal.
    pub in_chain: bool,
    /// The addresses that it was written with; some may have moved on since.
    addresses: Vec<Range<u64>>,
}

impl Indexed {
    pub fn id(&self) -> ObjectId {
        self.object.id
    }

    pub fn dead(&self) -> u64 {
        self.payload.saturating_sub(self.live)
    }

    pub fn is_needed(&self) -> bool {
        self.live > 0 || self.in_chain
    }

    fn usage(&self) -> Option<Usage> {
        let usage = Usage { id: self.id(), live: self.live, dead: self.dead() };
        (self.live > 0 && !self.in_chain).then_some(usage)
    }
}

#[derive(Clone)]
struct Segment {
    end: u64,
    object: Arc<Object>,
    offset: u64,
}

impl Index {
    pub fn entries(&self) -> impl ExactSizeIterator<Item = &Indexed> {
        self.entries.values()
    }

    pub fn get(&self, id: ObjectId) -> Option<&Indexed> {
        self.entries.get(&id)
    }

    pub fn object(&self, id: ObjectId) -> Option<Arc<Object>> {
        self.get(id).map(|entry| entry.object.clone())
    }

    /// The entries after this one, or all.
    pub fn entries_after(&self, id: Option<ObjectId>) -> impl Iterator<Item = &Indexed> {
        let start = id.map_or(Bound::Unbounded, Bound::Excluded);
        self.entries.range((start, Bound::Unbounded)).map(|(_, entry)| entry)
    }

    pub fn newest(&self) -> Option<ObjectId> {
        self.entries.keys().next_back().copied()
    }

    /// Those of a layout that is being left come first, so this passes over few others.
    pub fn entries_in(&self, layout: LayoutId) -> impl Iterator<Item = &Indexed> {
        let count = self.totals.get(&layout).map_or(0, |totals| totals.objects);
        self.entries().filter(move |entry| entry.id().layout == layout).take(count)
    }

    /// The objects that hold the checkpoint and the journal.
    pub fn chain(&self) -> impl Iterator<Item = &Indexed> {
        self.chain.iter().filter_map(|id| self.get(*id))
    }

    pub fn waste(&self) -> &Waste {
        &self.waste
    }

    pub fn take_changed(&mut self) -> Changed {
        self.changed.take()
    }

    pub fn is_in_chain(&self, id: ObjectId) -> bool {
        self.get(id).is_some_and(|entry| entry.in_chain)
    }

    /// Whether any byte of the span has a reference, stored or not.
    pub fn any_live(&self, span: Span) -> bool {
        self.references.counts(span.range()).next().is_some()
    }

    /// How many bytes would die if each reference in `released` were.
    pub fn freed_by(&self, released: &References) -> u64 {
        let mut freed = 0;
        for (range, count) in released.counts(0..u64::MAX) {
            for (part, _) in self.references.counts(range).filter(|(_, held)| *held <= count) {
                freed += part.end - part.start;
            }
        }
        freed
    }

    pub fn live_in(&self, layout: LayoutId) -> u64 {
        self.totals.get(&layout).map_or(0, |totals| totals.live)
    }

    pub fn live(&self) -> u64 {
        self.totals.values().fold(0, |sum, totals| sum.saturating_add(totals.live))
    }

    pub fn payload(&self) -> u64 {
        self.payload
    }

    /// How many placements the records of all objects have.
    pub fn placement_count(&self) -> usize {
        self.segments.len()
    }

    /// The stored parts of `range`, in order.
    pub fn locate(&self, range: Range<u64>) -> impl Iterator<Item = (&Arc<Object>, Placement)> {
        let before = self.segments.range(..range.start).next_back();
        let within = self.segments.range(range.start..range.end.max(range.start));
        before.into_iter().chain(within).filter_map(move |(start, segment)| {
            let whole = Placement { span: Span::of(*start..segment.end), offset: segment.offset };
            Some((&segment.object, whole.part(range.clone())?))
        })
    }

    pub fn placements(&self, entry: &Indexed) -> Vec<Placement> {
        let located = entry.addresses.iter().flat_map(|range| self.locate(range.clone()));
        located
            .filter(|(object, _)| object.id == entry.object.id)
            .map(|(_, placement)| placement)
            .collect()
    }

    /// The live parts of an object, in the order in which it holds them.
    pub fn live_placements(&self, id: ObjectId) -> Vec<Placement> {
        let mut parts = Vec::new();
        for whole in self.get(id).map(|entry| self.placements(entry)).unwrap_or_default() {
            let live = self.references.live(whole.span.range());
            parts.extend(live.into_iter().filter_map(|addresses| whole.part(addresses)));
        }
        parts
    }

    /// The live addresses whose bytes lie at these offsets of an object.
    pub fn live_at(&self, id: ObjectId, offsets: &[Range<u64>]) -> Vec<Span> {
        let mut spans = Vec::new();
        for live in self.live_placements(id) {
            let parts = offsets.iter().filter_map(|offsets| live.part_at(offsets.clone()));
            spans.extend(parts.map(|part| part.span));
        }
        spans
    }

    /// The record that would put this entry back as it is now.
    pub fn record(&self, entry: &Indexed) -> ObjectRecord {
        let Indexed { object, payload, .. } = entry;
        ObjectRecord {
            id: object.id,
            stripes: object.stripes,
            holders: object.holders(),
            payload: *payload,
            placements: self.placements(entry),
        }
    }

    /// Adds an object. Its addresses are taken from whichever objects held them.
    pub fn insert(&mut self, object: Arc<Object>, payload: u64, placements: &[Placement]) {
        let id = object.id;
        self.remove(id);
        let addresses = placements.iter().map(|placement| placement.span.range()).collect();
        self.entries.insert(
            id,
            Indexed { object: object.clone(), payload, live: 0, in_chain: false, addresses },
        );
        self.payload += payload;
        self.totals.entry(id.layout).or_default().objects += 1;
        for Placement { span, offset } in
            placements.iter().filter(|placement| placement.span.len > 0)
        {
            self.unmap(span.range());
            self.segments.insert(
                span.start.0,
                Segment { end: span.end(), object: object.clone(), offset: *offset },
            );
            self.count_live(id, self.references.live_bytes(span.range()) as i64);
        }
        self.count_live(id, 0);
    }

    pub fn remove(&mut self, id: ObjectId) -> Option<Arc<Object>> {
        for placement in self.placements(self.entries.get(&id)?) {
            self.unmap(placement.span.range());
        }
        self.set_in_chain(id, false);
        self.emptied.remove(&id);
        self.backoffs.remove(&id);
        self.totals.entry(id.layout).or_default().objects -= 1;
        let entry = self.entries.remove(&id)?;
        self.payload -= entry.payload;
        Some(entry.object)
    }

    fn unmap(&mut self, range: Range<u64>) {
        for at in [range.start, range.end] {
            if let Some((start, segment)) =
                self.segments.range_mut(..at).next_back().filter(|(_, segment)| segment.end > at)
            {
                let tail = Segment { offset: segment.offset + (at - start), ..segment.clone() };
                segment.end = at;
                self.segments.insert(at, tail);
            }
        }
        for (start, segment) in self.segments.extract_if(range, |_, _| true).collect::<Vec<_>>() {
            self.count_live(
                segment.object.id,
                -(self.references.live_bytes(start..segment.end) as i64),
            );
        }
    }

    fn count_live(&mut self, id: ObjectId, change: i64) {
        self.update(id, |entry| entry.live = entry.live.saturating_add_signed(change));
    }

    /// Changes how an object is needed, and keeps all that follows from that in step.
    fn update(&mut self, id: ObjectId, change: impl FnOnce(&mut Indexed)) {
        let Some(entry) = self.entries.get_mut(&id) else { return };
        let (was_live, was_in_chain) = (entry.live, entry.in_chain);
        if let Some(usage) = entry.usage() {
            self.waste.remove(usage);
        }
        change(entry);
        if let Some(usage) = entry.usage() {
            self.waste.add(usage);
        }
        let totals = self.totals.entry(id.layout).or_default();
        totals.live = totals.live.saturating_sub(was_live).saturating_add(entry.live);
        if entry.live == 0 {
            self.emptied.insert(id);
        } else if was_live == 0 {
            self.emptied.remove(&id);
        }
        match (was_in_chain, entry.in_chain) {
            (false, true) => drop(self.chain.insert(id)),
            (true, false) => drop(self.chain.remove(&id)),
            _ => {}
        }
        if (was_live > 0, was_in_chain) != (entry.live > 0, entry.in_chain) {
            self.changed.note(id);
        }
    }

    /// Takes in the references of a volume that was just loaded.
    pub fn set_references(&mut self, references: References) {
        self.references = references;
        let mut counts = Vec::new();
        for (start, segment) in &self.segments {
            counts.push((segment.object.id, self.references.live_bytes(*start..segment.end)));
        }
        for (id, live) in counts {
            self.count_live(id, live as i64);
        }
    }

    /// Gives its first reference to a span that was just appended.
    pub fn retain_new(&mut self, span: Span) {
        self.references.retain(span.range());
    }

    pub fn retain(&mut self, span: Span) {
        let live = self.references.live_bytes(span.range());
        assert_eq!(live, span.len, "only live data can be shared");
        self.references.retain(span.range());
    }

    /// Gives one more reference to a span of which any part may be stored, and live or not.
    pub fn retain_replayed(&mut self, span: Span) {
        let gain = |part: Span| part.len - self.references.live_bytes(part.range());
        let stored = self.locate(span.range());
        let gains: Vec<_> = stored.map(|(object, part)| (object.id, gain(part.span))).collect();
        self.references.retain(span.range());
        for (id, len) in gains {
            self.count_live(id, len as i64);
        }
    }

    pub fn release(&mut self, span: Span) {
        let mut died = Vec::new();
        self.references.release(span.range(), |part| died.push(part));
        let stored = died.into_iter().flat_map(|part| self.locate(part));
        let losses: Vec<_> = stored.map(|(object, part)| (object.id, part.span.len)).collect();
        for (id, len) in losses {
            self.count_live(id, -(len as i64));
        }
    }

    pub fn set_in_chain(&mut self, id: ObjectId, in_chain: bool) {
        self.update(id, |entry| entry.in_chain = in_chain);
    }

    /// Notes that the object could not be read for healing or moving.
    pub fn back_off(&mut self, id: ObjectId, now: Moment) {
        if self.entries.contains_key(&id) {
            self.backoffs.insert(id, Deferral::after(self.backoffs.get(&id).copied(), now));
        }
    }

    /// Whether upkeep is to leave the object alone for now.
    pub fn is_backed_off(&self, id: ObjectId, now: Moment) -> bool {
        self.backoffs.get(&id).is_some_and(|backoff| backoff.holds_at(now))
    }

    /// When the first of the objects that were backed off at that moment is due for another try.
    pub fn next_retry(&self, moment: Moment) -> Option<Duration> {
        let backoffs = self.backoffs.values().copied();
        backoffs.filter(|backoff| backoff.holds_at(moment)).map(Deferral::end).min()
    }

    /// Removes the objects that hold nothing that is needed.
    pub fn take_unneeded(&mut self) -> Vec<Arc<Object>> {
        let mut emptied = std::mem::take(&mut self.emptied);
        emptied.retain(|id| self.get(*id).is_some_and(|entry| !entry.is_needed()));
        emptied.into_iter().filter_map(|id| self.remove(id)).collect()
    }
}
