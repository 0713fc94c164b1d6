//! Storing sealed buffers as objects.
//!
//! Background threads do it as buffers fill, but whoever waits for one stores it if they have not,
//! so that the log also works on a single thread.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::MutexGuard;

use super::format::Placement;
use super::state::State;
use super::{Error, Span, Store};
use crate::shares::{Kind, Object};

/// An object, and the offsets in a buffer that it holds.
type Piece = (Arc<Object>, Range<usize>);

/// So many whole objects are on their way at once: one is encoded while the other is written.
pub(super) const IN_FLIGHT: usize = 2;

/// The right to hold one object's shares in memory.
struct Permit<'a>(&'a Store);

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        self.0.state.lock().in_flight -= 1;
        self.0.changed.notify_all();
    }
}

impl State {
    /// The first buffer below `limit` that nobody is storing, if one more may be on its way.
    pub(super) fn next_to_flush(&self, limit: u64) -> Option<u64> {
        let waiting = self.sealed.range(..limit).find(|(_, sealed)| !sealed.taken);
        waiting.map(|(start, _)| *start).filter(|_| self.in_flight < IN_FLIGHT)
    }

    pub(super) fn has_buffers_below(&self, limit: u64, except: Option<u64>) -> bool {
        self.sealed.range(..limit).any(|(start, _)| Some(*start) != except)
    }
}

impl Store {
    /// Stores `data` as a new object on the write set, after waiting for its turn.
    pub(super) fn write_object(&self, kind: Kind, data: &[u8]) -> Result<Arc<Object>, Error> {
        let mut state = self.state.lock();
        self.changed.wait_while(&mut state, |state| state.in_flight >= IN_FLIGHT);
        self.write_with_permit(state, kind, data)
    }

    fn write_with_permit(
        &self,
        mut state: MutexGuard<'_, State>,
        kind: Kind,
        data: &[u8],
    ) -> Result<Arc<Object>, Error> {
        let (id, layout) = (state.new_id(kind)?, state.layout.clone());
        // From here on the layout counts as in use, so a reshape cannot end under this write.
        let _handle = self.cluster.object(id, (data.len() as u64).div_ceil(layout.stripe_bytes()));
        state.in_flight += 1;
        drop(state);
        let _permit = Permit(self);
        let write_set = self.cluster.roster(&layout).claimed();
        let object = self.account(self.cluster.write(&layout, id, data, None, write_set))?;
        self.note_missed(&layout, object.holders());
        Ok(object)
    }

    /// Stores a buffer as one object, or as several if the nodes have turned out to be much slower
    /// than when it was begun. Each comes with the offsets that it holds.
    fn write_buffer(&self, state: MutexGuard<'_, State>, data: &[u8]) -> Result<Vec<Piece>, Error> {
        let mut state = Some(state);
        let (mut objects, mut start) = (Vec::new(), 0);
        while start < data.len() {
            let mut state = state.take().unwrap_or_else(|| self.state.lock());
            self.changed.wait_while(&mut state, |state| state.in_flight >= IN_FLIGHT);
            let limit = state.budget.object_bytes as usize;
            let end = if data.len() - start > 2 * limit { start + limit } else { data.len() };
            objects
                .push((self.write_with_permit(state, Kind::Data, &data[start..end])?, start..end));
            start = end;
        }
        Ok(objects)
    }

    /// Stores the buffer that [`State::next_to_flush`] gave. If that fails it stays in memory, and
    /// a later attempt writes new files with new randomness.
    pub(super) fn flush(&self, mut state: MutexGuard<'_, State>, start: u64) -> Result<(), Error> {
        let Some(sealed) = state.sealed.get_mut(&start) else { return Ok(()) };
        sealed.taken = true;
        let (bytes, span, payload) =
            (sealed.dirty.bytes.clone(), sealed.dirty.span, sealed.dirty.payload);
        let outcome = self.write_buffer(state, &bytes[..span.len as usize]);

        let mut state = self.state.lock();
        self.changed.notify_all();
        let objects = outcome.inspect_err(|_| {
            state.sealed.get_mut(&start).into_iter().for_each(|sealed| sealed.taken = false)
        })?;
        state.sealed.remove(&start);
        for (object, offsets) in objects {
            let part = Span::new(span.start.0 + offsets.start as u64, offsets.len() as u64);
            let payload = (payload * part.len).div_ceil(span.len);
            state.install(object, payload, vec![Placement { span: part, offset: 0 }]);
        }
        if state.table.references.live_bytes(span.range()) == 0 {
            self.mark_dirty(&mut state);
        }
        Ok(())
    }

    /// One step towards having no buffer below `limit`, other than the one at `except`.
    pub(super) fn flush_or_wait(
        &self,
        mut state: MutexGuard<'_, State>,
        limit: u64,
        except: Option<u64>,
    ) -> Result<(), Error> {
        state.ballot()?;
        if let Some(start) = state.next_to_flush(limit) {
            return self.flush(state, start);
        }
        if state.has_buffers_below(limit, except) {
            self.changed.wait(&mut state);
        }
        Ok(())
    }
}
