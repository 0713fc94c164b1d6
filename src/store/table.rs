//! The stored objects, which addresses each holds, and how much of each is live.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use super::Span;
use super::format::{ObjectRecord, Placement};
use super::references::References;
use super::stuck::{Moment, Stuck};
use crate::shares::{LayoutId, Object, ObjectId};

#[derive(Default)]
pub struct Table {
    pub references: References,
    entries: BTreeMap<ObjectId, Entry>,
    /// By first address. They never overlap.
    segments: BTreeMap<u64, Segment>,
    /// Objects that may have nothing left that is needed.
    emptied: BTreeSet<ObjectId>,
    live_by_layout: BTreeMap<LayoutId, u64>,
    payload: u64,
}

pub struct Entry {
    pub object: Arc<Object>,
    pub payload: u64,
    pub live: u64,
    /// It holds a part of the checkpoint or the journal.
    pub in_chain: bool,
    /// Set once it has defied healing or moving.
    pub stuck: Option<Stuck>,
    /// The addresses that it was written with; some may have moved on since.
    addresses: Vec<Range<u64>>,
}

impl Entry {
    pub fn is_stuck(&self, now: Moment) -> bool {
        self.stuck.is_some_and(|stuck| stuck.holds_at(now))
    }
}

#[derive(Clone)]
struct Segment {
    end: u64,
    object: Arc<Object>,
    offset: u64,
}

impl Entry {
    pub fn dead(&self) -> u64 {
        self.payload.saturating_sub(self.live)
    }
}

impl Table {
    pub fn entries(&self) -> impl ExactSizeIterator<Item = &Entry> {
        self.entries.values()
    }

    pub fn get(&self, id: ObjectId) -> Option<&Entry> {
        self.entries.get(&id)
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
        before
            .into_iter()
            .chain(self.segments.range(range.start..range.end.max(range.start)))
            .filter_map(move |(start, segment)| {
                let (from, to) = (range.start.max(*start), range.end.min(segment.end));
                (from < to).then(|| {
                    (
                        &segment.object,
                        Placement {
                            span: Span::new(from, to - from),
                            offset: segment.offset + (from - start),
                        },
                    )
                })
            })
    }

    fn placements(&self, entry: &Entry) -> Vec<Placement> {
        let located = entry.addresses.iter().flat_map(|range| self.locate(range.clone()));
        located
            .filter(|(object, _)| object.id == entry.object.id)
            .map(|(_, placement)| placement)
            .collect()
    }

    /// The live parts of an object, in the order in which it holds them.
    pub fn live_placements(&self, id: ObjectId) -> Vec<Placement> {
        let live_parts = |whole: Placement| {
            let part = move |part: Range<u64>| Placement {
                span: Span::new(part.start, part.end - part.start),
                offset: whole.offset + (part.start - whole.span.start.0),
            };
            self.references.live(whole.span.range()).into_iter().map(part)
        };
        self.get(id)
            .into_iter()
            .flat_map(|entry| self.placements(entry))
            .flat_map(live_parts)
            .collect()
    }

    /// The live addresses whose bytes lie at these offsets of an object.
    pub fn live_at(&self, id: ObjectId, offsets: &[Range<u64>]) -> Vec<Span> {
        let overlap = |live: Placement, offsets: &Range<u64>| {
            let (from, to) =
                (live.offset.max(offsets.start), offsets.end.min(live.offset + live.span.len));
            (from < to).then(|| Span::new(live.span.start.0 + (from - live.offset), to - from))
        };
        self.live_placements(id)
            .into_iter()
            .flat_map(|live| offsets.iter().filter_map(move |offsets| overlap(live, offsets)))
            .collect()
    }

    /// The record that would put this entry back as it is now.
    pub fn record(&self, entry: &Entry) -> ObjectRecord {
        let Entry { object, payload, .. } = entry;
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
            Entry {
                object: object.clone(),
                payload,
                live: 0,
                in_chain: false,
                stuck: None,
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
        let live = |(start, segment): (&u64, &Segment)| {
            (segment.object.id, self.references.live_bytes(*start..segment.end))
        };
        for (id, live) in self.segments.iter().map(live).collect::<Vec<_>>() {
            self.count_live(id, live as i64);
        }
    }

    pub fn release(&mut self, range: Range<u64>) {
        let mut died = Vec::new();
        self.references.release(range, |part| died.push(part));
        let stored = died.into_iter().flat_map(|part| self.locate(part));
        for (id, len) in
            stored.map(|(object, placement)| (object.id, placement.span.len)).collect::<Vec<_>>()
        {
            self.count_live(id, -(len as i64));
        }
    }

    pub fn set_in_chain(&mut self, id: ObjectId, in_chain: bool) {
        if let Some(entry) = self.entries.get_mut(&id) {
            entry.in_chain = in_chain;
        }
        self.count_live(id, 0);
    }

    pub fn set_stuck(&mut self, id: ObjectId, now: Moment) {
        if let Some(entry) = self.entries.get_mut(&id) {
            entry.stuck = Some(Stuck::after(entry.stuck, now));
        }
    }

    /// Removes the objects that hold nothing that is needed.
    pub fn take_unneeded(&mut self) -> Vec<Arc<Object>> {
        let mut emptied = std::mem::take(&mut self.emptied);
        emptied.retain(|id| self.get(*id).is_some_and(|entry| entry.live == 0 && !entry.in_chain));
        emptied.into_iter().filter_map(|id| self.remove(id)).collect()
    }
}
