//! The stored objects, which addresses each holds, and how much of each is live.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::backoff::{Backoff, Moment};
use super::references::References;
use super::span::{Placement, Span};
use crate::shares::{LayoutId, Object, ObjectId};
use crate::store::format::ObjectRecord;

#[derive(Default)]
pub struct Index {
    references: References,
    entries: BTreeMap<ObjectId, Indexed>,
    /// By first address. They never overlap.
    segments: BTreeMap<u64, Segment>,
    /// Objects that may have nothing left that is needed.
    emptied: BTreeSet<ObjectId>,
    live_by_layout: BTreeMap<LayoutId, u64>,
    payload: u64,
}

/// An object in the index. Others get to read it, and only the index changes it.
pub struct Indexed {
    pub object: Arc<Object>,
    /// The bytes that it was written with, without padding.
    pub payload: u64,
    pub live: u64,
    /// It holds a part of the checkpoint or the journal.
    pub in_chain: bool,
    /// Set once it could not be read for healing or moving.
    backoff: Option<Backoff>,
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

    /// Whether upkeep is to leave it alone for now.
    pub fn is_backed_off(&self, now: Moment) -> bool {
        self.backoff.is_some_and(|backoff| backoff.holds_at(now))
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

    pub fn entries_in(&self, layout: LayoutId) -> impl Iterator<Item = &Indexed> {
        self.entries().filter(move |entry| entry.id().layout == layout)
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
        self.live_by_layout.get(&layout).copied().unwrap_or(0)
    }

    pub fn live(&self) -> u64 {
        self.live_by_layout.values().fold(0, |sum, live| sum.saturating_add(*live))
    }

    pub fn payload(&self) -> u64 {
        self.payload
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

    fn placements(&self, entry: &Indexed) -> Vec<Placement> {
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
            Indexed {
                object: object.clone(),
                payload,
                live: 0,
                in_chain: false,
                backoff: None,
                addresses,
            },
        );
        self.payload += payload;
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
        self.emptied.remove(&id);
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
        let Some(entry) = self.entries.get_mut(&id) else { return };
        entry.live = entry.live.saturating_add_signed(change);
        let total = self.live_by_layout.entry(id.layout).or_default();
        *total = total.saturating_add_signed(change);
        if entry.live == 0 {
            self.emptied.insert(id);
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
        if let Some(entry) = self.entries.get_mut(&id) {
            entry.in_chain = in_chain;
        }
        self.count_live(id, 0);
    }

    /// Notes that the object could not be read for healing or moving.
    pub fn back_off(&mut self, id: ObjectId, now: Moment) {
        if let Some(entry) = self.entries.get_mut(&id) {
            entry.backoff = Some(Backoff::after(entry.backoff, now));
        }
    }

    /// When the first of the objects that were backed off at that moment is due for another try.
    pub fn next_retry(&self, moment: Moment) -> Option<Duration> {
        let backoffs = self.entries().filter_map(|entry| entry.backoff);
        backoffs.filter(|backoff| backoff.holds_at(moment)).map(Backoff::end).min()
    }

    /// Removes the objects that hold nothing that is needed.
    pub fn take_unneeded(&mut self) -> Vec<Arc<Object>> {
        let mut emptied = std::mem::take(&mut self.emptied);
        emptied.retain(|id| self.get(*id).is_some_and(|entry| !entry.is_needed()));
        emptied.into_iter().filter_map(|id| self.remove(id)).collect()
    }
}
