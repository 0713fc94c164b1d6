//! Changing the log, and making writers wait or fail when it has no room.

use parking_lot::MutexGuard;

use super::references::References;
use super::state::{Dirty, Mode, State};
use super::{Error, ErrorClass, Span, Store};
use crate::shares::{self, BLOCK_BYTES};

const BLOCK: u64 = BLOCK_BYTES as u64;
/// What a change is taken to cost beside its data.
const RECORD_ALLOWANCE: u64 = 256;

/// What a change needs. Deleting may use the reserve of a full volume.
#[derive(Clone, Copy, Debug)]
pub enum Need {
    Grow(u64),
    Shrink,
}

/// One atomic change: a commit holds all of it or none. It holds the log's lock, and does no I/O.
pub struct Edit<'a> {
    store: &'a Store,
    state: MutexGuard<'a, State>,
}

/// The gap to leave at `position` so that bytes from `offset` of a file keep their blocks whole,
/// and a 4 KiB read touches one block. Small, odd pieces are packed instead.
pub(super) fn padding(position: u64, offset: u64, len: u64) -> u64 {
    let worth_it =
        len >= 16 * BLOCK || (len > 0 && len.is_multiple_of(BLOCK) && offset.is_multiple_of(BLOCK));
    if worth_it { offset.wrapping_sub(position) % BLOCK } else { 0 }
}

impl Edit<'_> {
    /// Stores `data` at consecutive addresses, with one reference. `file_offset` guides alignment.
    pub fn append(&mut self, data: &[u8], file_offset: u64) -> Span {
        let position =
            self.state.open.as_ref().map_or(self.state.next_address, |open| open.span.end());
        let gap = padding(position, file_offset, data.len() as u64);
        self.copy_in(&[0; BLOCK_BYTES][..gap as usize], false);
        self.copy_in(data, true);
        let span = Span::new(position + gap, data.len() as u64);
        self.state.table.references.retain(span.range());
        span
    }

    /// A full buffer ends on a block boundary, so the next one goes on at the very next address.
    fn copy_in(&mut self, mut data: &[u8], is_payload: bool) {
        while !data.is_empty() {
            let (start, capacity) =
                (self.state.next_address, self.state.budget.object_bytes as usize);
            let fresh = || Dirty {
                bytes: self.store.cluster.buffer(capacity),
                span: Span::new(start, 0),
                payload: 0,
            };
            let open = self.state.open.get_or_insert_with(fresh);
            let room = &mut open.bytes[open.span.len as usize..];
            let (now, later) = data.split_at(data.len().min(room.len()));
            room[..now.len()].copy_from_slice(now);
            open.span.len += now.len() as u64;
            open.payload += if is_payload { now.len() as u64 } else { 0 };
            if open.span.len == open.bytes.len() as u64 {
                self.state.seal();
                self.store.changed.notify_all();
            }
            data = later;
        }
    }

    /// Adds a reference to each byte of a live span.
    pub fn retain(&mut self, span: Span) {
        let references = &mut self.state.table.references;
        assert_eq!(references.live_bytes(span.range()), span.len, "only live data can be shared");
        references.retain(span.range());
    }

    pub fn release(&mut self, span: Span) {
        self.state.table.release(span.range());
    }

    /// Adds a record, of at most `wire::MAX_BYTES`, to the journal.
    pub fn record(&mut self, record: &[u8]) {
        self.state.journal.push_upper(record);
    }
}

impl Drop for Edit<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.state.set_mode(Mode::Stopped(Error::Panicked));
            self.store.changed.notify_all();
        }
        self.state.last_edit = self.store.now();
        self.store.mark_dirty(&mut self.state);
        self.state.edited_version = self.state.version;
    }
}

/// What stands between a change and its edit.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Obstacle {
    NotWritable,
    OldCapacity,
    NoSpace,
    DataFull,
    JournalFull,
}

impl Store {
    pub fn edit(&self) -> Edit<'_> {
        Edit { store: self, state: self.state.lock() }
    }

    /// Like [`Store::sync`], but it waits for no node if only upkeep has changed something.
    pub fn sync_edits(&self) -> Result<(), Error> {
        let state = self.state.lock();
        let is_stored = state.committed_version >= state.edited_version;
        drop(state);
        if is_stored { Ok(()) } else { self.sync() }
    }

    /// Whether writing has ended for good, so that waiting would store nothing more.
    pub fn has_stopped(&self) -> bool {
        matches!(self.state.lock().mode, Mode::Stopped(_))
    }

    /// Fails, without waiting, if changes are refused just now for another cause than space.
    pub fn check_writable(&self) -> Result<(), Error> {
        writable(&self.state.lock())
            .or_else(|error| if error.class() == ErrorClass::NoSpace { Ok(()) } else { Err(error) })
    }

    fn obstacle(&self, need: Need) -> Option<Obstacle> {
        let state = self.state.lock();
        if writable(&state).is_err() {
            return Some(Obstacle::NotWritable);
        }
        if let Need::Grow(bytes) = need {
            if state.budget.is_old(self.now()) {
                return Some(Obstacle::OldCapacity);
            }
            if state.dirty_bytes().saturating_add(bytes).saturating_add(RECORD_ALLOWANCE)
                > state.budget.available
            {
                return Some(Obstacle::NoSpace);
            }
            let held: usize = state.sealed.values().map(|sealed| sealed.dirty.bytes.len()).sum();
            if bytes > 0
                && held as u64 + state.budget.object_bytes
                    > (self.options.memory / 4).min(4 * state.budget.object_bytes)
            {
                return Some(Obstacle::DataFull);
            }
        }
        (state.journal.len() > (state.budget.object_bytes / 4).max(64 << 10))
            .then_some(Obstacle::JournalFull)
    }

    /// Whether [`Store::admit`] might wait. Cheap.
    #[cfg(test)]
    pub fn would_wait(&self, need: Need) -> bool {
        self.obstacle(need).is_some()
    }

    /// Call before every edit, holding no lock. Fails if the change cannot be stored, and waits
    /// while the memory for dirty data is full.
    pub fn admit(&self, need: Need) -> Result<(), Error> {
        while let Some(obstacle) = self.obstacle(need) {
            match obstacle {
                Obstacle::NotWritable => self.regain_quorum()?,
                Obstacle::OldCapacity => self.measure_space(),
                Obstacle::NoSpace => {
                    let fits = || self.obstacle(need) != Some(Obstacle::NoSpace);
                    if !self.reclaim(&fits)? {
                        return Err(shares::Error::NoSpace.into());
                    }
                }
                Obstacle::DataFull => self.flush_or_wait(self.state.lock(), u64::MAX, None)?,
                Obstacle::JournalFull => self.sync()?,
            }
        }
        Ok(())
    }

    /// How many bytes would die if each of `spans` were released once.
    pub fn freed_by(&self, spans: &mut dyn Iterator<Item = Span>) -> u64 {
        let mut released = References::default();
        spans.for_each(|span| released.retain(span.range()));
        let state = self.state.lock();
        let dying = |(range, count)| {
            state.table.references.counts(range).filter(move |(_, held)| *held <= count)
        };
        released.counts(0..u64::MAX).flat_map(dying).map(|(part, _)| part.end - part.start).sum()
    }
}

pub(super) fn writable(state: &State) -> Result<(), Error> {
    state.ballot()?;
    Ok(state.budget.quorum.clone()?)
}
