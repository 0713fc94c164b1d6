//! Moving live data into new objects, with fresh randomness, so that the old ones can go.
//!
//! The cleaner, reshape and refresh all come down to this. Addresses stay the same, so only the
//! table changes. An old object is deleted by the usual rule, once a commit no longer needs it.

use std::ops::Range;
use std::sync::Arc;

use super::edit::padding;
use super::format::Placement;
use super::table::Entry;
use super::{Error, Span, Store};
use crate::shares::{BLOCK_BYTES, Buffer, Kind, Object, ObjectId};

/// Keeps an object's record well below the size limit.
const MAX_PLACEMENTS: usize = 16 << 10;
/// Dead bytes between live ones are read along if there are fewer than this.
const MAX_GAP_BYTES: u64 = 64 << 10;
const WINDOW_BYTES: u64 = 2 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Urgency {
    /// Writers are at work, and garbage that is left alone may yet die whole.
    Busy,
    Idle,
    /// A writer is waiting for space.
    Pressed,
}

/// The object that is being filled.
struct Packer<'a> {
    store: &'a Store,
    bytes: Buffer,
    len: u64,
    placements: Vec<Placement>,
}

impl Packer<'_> {
    fn push(&mut self, mut address: u64, mut data: &[u8]) -> Result<(), Error> {
        let continues = self.placements.last().is_some_and(|last| last.span.end() == address);
        let gap = if continues { 0 } else { padding(self.len, address, data.len() as u64) };
        for _ in 0..gap {
            self.make_room()?;
            self.bytes[self.len as usize] = 0;
            self.len += 1;
        }
        while !data.is_empty() {
            self.make_room()?;
            let room = &mut self.bytes[self.len as usize..];
            let (now, later) = data.split_at(data.len().min(room.len()));
            room[..now.len()].copy_from_slice(now);
            let span = Span::new(address, now.len() as u64);
            match self.placements.last_mut().filter(|last| {
                last.span.end() == address && last.offset + last.span.len == self.len
            }) {
                Some(last) => last.span.len += span.len,
                None => self.placements.push(Placement { span, offset: self.len }),
            }
            (self.len, address, data) = (self.len + span.len, span.end(), later);
        }
        Ok(())
    }

    fn make_room(&mut self) -> Result<(), Error> {
        let full = self.len == self.bytes.len() as u64 || self.placements.len() == MAX_PLACEMENTS;
        if full { self.finish() } else { Ok(()) }
    }

    fn finish(&mut self) -> Result<(), Error> {
        let (len, placements) =
            (std::mem::take(&mut self.len), std::mem::take(&mut self.placements));
        if placements.is_empty() {
            return Ok(());
        }
        let object = self.store.write_object(Kind::Data, &self.bytes[..len as usize])?;
        // It leaves out what died before it was packed. A commit that was cut before those deaths
        // still needs that data, so this must not slip in between a cut and its commit.
        let _committer = self.store.committer.lock();
        let mut state = self.store.state.lock();
        state.install(
            object,
            placements.iter().map(|placement| placement.span.len).sum(),
            placements,
        );
        self.store.mark_dirty(&mut state);
        Ok(())
    }
}

/// The parts of `range` that no hole covers. Holes are in order.
fn outside(range: Range<u64>, holes: &[Range<u64>]) -> Vec<Range<u64>> {
    let (mut parts, mut from) = (Vec::new(), range.start);
    for hole in holes {
        parts.push(from..hole.start.min(range.end));
        from = from.max(hole.end);
    }
    parts.push(from..range.end);
    parts.retain(|part| !part.is_empty());
    parts
}

impl Store {
    /// Moves what can be read of these objects. One with a rest that cannot is marked as stuck.
    /// The caller holds the upkeep lock.
    pub(super) fn relocate(&self, victims: &[ObjectId]) -> Result<(), Error> {
        let capacity = self.state.lock().budget.object_bytes;
        let mut packer = Packer {
            store: self,
            bytes: self.cluster.buffer(capacity as usize),
            len: 0,
            placements: Vec::new(),
        };
        for id in victims {
            let state = self.state.lock();
            let Some(object) = state.table.get(*id).map(|entry| entry.object.clone()) else {
                continue;
            };
            let (live, start) = (state.table.live_placements(*id), self.moment(&state));
            drop(state);
            if !self.copy_out(&object, &live, &mut packer)? {
                self.state.lock().table.set_stuck(*id, start.at(self.now()));
            }
        }
        packer.finish()
    }

    /// Says whether all could be read.
    fn copy_out(
        &self,
        object: &Arc<Object>,
        live: &[Placement],
        packer: &mut Packer<'_>,
    ) -> Result<bool, Error> {
        let mut windows: Vec<(Range<u64>, Vec<Placement>)> = Vec::new();
        for whole in live {
            let mut done = 0;
            while done < whole.span.len {
                let offset = whole.offset + done;
                let len = (whole.span.len - done).min(WINDOW_BYTES - offset % WINDOW_BYTES);
                let piece = Placement { span: Span::new(whole.span.start.0 + done, len), offset };
                let is_near = |window: &Range<u64>| {
                    (window.end..window.end + MAX_GAP_BYTES).contains(&offset)
                        && window.start / WINDOW_BYTES == offset / WINDOW_BYTES
                };
                match windows.last_mut().filter(|(window, _)| is_near(window)) {
                    Some((window, pieces)) => {
                        window.end = offset + len;
                        pieces.push(piece);
                    }
                    None => windows.push((offset..offset + len, vec![piece])),
                }
                done += len;
            }
        }
        let mut complete = true;
        for (window, pieces) in windows {
            let mut bytes = self.cluster.buffer((window.end - window.start) as usize);
            let holes = self
                .cluster
                .read_what_is_left(object, window.start, &mut bytes)
                .unwrap_or_else(|_| vec![window.clone()]);
            for Placement { span, offset } in pieces {
                let parts = outside(offset..offset + span.len, &holes);
                complete &= parts.iter().map(|part| part.end - part.start).sum::<u64>() == span.len;
                for part in parts {
                    packer.push(
                        span.start.0 + (part.start - offset),
                        &bytes[(part.start - window.start) as usize
                            ..(part.end - window.start) as usize],
                    )?;
                }
            }
        }
        Ok(complete)
    }

    /// Cleans about one object's worth, and says whether there was anything worth cleaning.
    /// The caller holds the upkeep lock.
    pub(super) fn clean(&self, urgency: Urgency) -> Result<bool, Error> {
        let victims = self.choose_victims(urgency);
        self.relocate(&victims)?;
        Ok(!victims.is_empty())
    }

    fn choose_victims(&self, urgency: Urgency) -> Vec<ObjectId> {
        let degraded = self.is_short_of_nodes();
        let state = self.state.lock();
        let (object_bytes, moment) = (state.budget.object_bytes, self.moment(&state));
        // Moving data out of an anchored object would free nothing.
        let movable = |entry: &&Entry| {
            let stays = entry.in_chain || state.earlier.is_anchored(entry.object.id);
            entry.live > 0 && !stays && !entry.is_stuck(moment)
        };
        let mut entries: Vec<&Entry> = state.table.entries().filter(movable).collect();
        let (live, dead): (u64, u64) =
            (state.table.live(), entries.iter().map(|entry| entry.dead()).sum());
        // While a node is away, moved data would lose that node's share, and add to what it missed.
        let (dead_limit, small_limit) = match urgency {
            Urgency::Pressed => (0, 4),
            _ if state.budget.available < dead.min(8 * object_bytes) => (object_bytes, 64),
            Urgency::Idle if !degraded => (live / 16 + object_bytes / 256, 16),
            Urgency::Idle | Urgency::Busy => (live + 8 * object_bytes, 64),
        };
        let is_small = |entry: &&Entry| entry.live < object_bytes / 8;
        let is_worth_it = |entry: &&Entry| {
            entry.dead() > entry.payload / 32
                && (urgency != Urgency::Pressed || entry.dead() >= BLOCK_BYTES as u64)
        };
        if dead > dead_limit && entries.iter().any(is_worth_it) {
            entries.retain(is_worth_it);
            // Benefit over cost: space won, weighted by how long the rest has stayed, over bytes moved.
            let score = |entry: &Entry| {
                let age = state.next_serial.saturating_sub(entry.object.id.serial) as f64;
                entry.dead() as f64 * age.sqrt() / entry.live as f64
            };
            entries.sort_by(|a, b| score(b).total_cmp(&score(a)));
        } else if entries.iter().copied().filter(is_small).count() > small_limit {
            entries.retain(is_small);
        } else {
            return Vec::new();
        }
        one_batch(entries, object_bytes)
    }
}

/// The first entries whose live data fits in one object together, and at least one; oldest first.
pub(super) fn one_batch<'a>(
    entries: impl IntoIterator<Item = &'a Entry>,
    object_bytes: u64,
) -> Vec<ObjectId> {
    let (mut batch, mut total) = (Vec::new(), 0);
    for entry in entries {
        total += entry.live;
        if total > object_bytes && !batch.is_empty() {
            break;
        }
        batch.push(entry.object.id);
    }
    batch.sort_unstable();
    batch
}
