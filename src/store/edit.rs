//! One atomic change to the log.

use super::error::Error;
use super::index::span::Span;
use super::log::{Locked, Log};
use super::space::reserve::Need;
use super::writer::authority::Mode;

/// A commit holds all of it or none. It holds the log's lock, and does no I/O.
pub struct Edit<'a> {
    log: &'a Log,
    state: Locked<'a>,
    /// No program has asked for this change, so the volume stays idle.
    pub is_upkeep: bool,
    /// The minimum that the change was admitted with.
    minimum: u64,
}

impl<'a> Edit<'a> {
    pub(super) fn begin(log: &'a Log, need: Need) -> Self {
        let state = log.lock();
        let minimum = state.reserve().after(need).minimum();
        Self { log, state, is_upkeep: false, minimum }
    }

    /// Stores `data` at consecutive addresses, with one reference. `file_offset` guides alignment.
    pub fn append(&mut self, data: &[u8], file_offset: u64) -> Span {
        let capacity = self.state.budget.object_bytes() as usize;
        let sealed_before = self.state.buffer.sealed_count();
        let new_buffer = || self.log.cluster.buffer(capacity);
        let span = self.state.buffer.append(data, file_offset, &new_buffer);
        if self.state.buffer.sealed_count() > sealed_before {
            self.log.announce_change();
        }
        self.state.index.retain_new(span);
        span
    }

    /// Adds a reference to each byte of a live span.
    pub fn retain(&mut self, span: Span) {
        self.state.index.retain(span);
    }

    pub fn release(&mut self, span: Span) {
        self.state.index.release(span);
    }

    /// Adds a record, of at most `wire::MAX_BYTES`, to the journal.
    pub fn record(&mut self, record: &[u8]) {
        self.state.changes.record_upper(record);
    }

    /// Says how many bytes a checkpoint of the layer above takes at most after this change.
    pub fn set_image_bytes(&mut self, bytes: u64) {
        self.state.metadata.image = bytes;
    }
}

impl Drop for Edit<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.state.authority.set_mode(Mode::Stopped(Error::Panicked));
            self.log.announce_change();
        } else {
            let minimum = || self.state.reserve().minimum();
            debug_assert!(
                minimum() <= self.minimum,
                "a change takes no more than it was admitted for"
            );
        }
        self.log.mark_dirty(&mut self.state);
        if !self.is_upkeep {
            self.state.changes.note_edit(self.log.now());
        }
    }
}
