//! Appended data that is in no object yet. No I/O.
//!
//! It goes into the *open* buffer. A buffer that is full, or that a commit cuts off, is *sealed*,
//! and waits for someone to *take* and store it. Each starts at a multiple of the block size.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use crate::shares::{BLOCK_BYTES, Buffer};
use crate::store::index::span::Span;

/// So many whole objects are on their way at once: one is encoded while the other is written.
pub const IN_FLIGHT: usize = 2;
const BLOCK: u64 = BLOCK_BYTES as u64;

struct Open {
    bytes: Buffer,
    span: Span,
    payload: u64,
}

#[derive(Clone)]
pub struct Sealed {
    bytes: Arc<Buffer>,
    pub span: Span,
    /// The span less padding.
    pub payload: u64,
}

impl Sealed {
    pub fn data(&self) -> &[u8] {
        &self.bytes[..self.span.len as usize]
    }
}

struct Queued {
    sealed: Sealed,
    is_taken: bool,
}

/// Some bytes that are not stored yet.
pub enum Unstored {
    /// From the open buffer, which is still changing.
    Copied(Vec<u8>),
    Shared(Arc<Buffer>, Range<usize>),
}

impl Unstored {
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Copied(bytes) => bytes,
            Self::Shared(bytes, range) => &bytes[range.clone()],
        }
    }
}

#[derive(Default)]
pub struct WriteBuffer {
    /// Where the open buffer starts, or the next one will.
    next_address: u64,
    open: Option<Open>,
    /// By first address.
    queue: BTreeMap<u64, Queued>,
    /// Whole objects that are being encoded or stored.
    in_flight: usize,
    /// The last attempt to store failed, so threads wait for a change instead of trying again.
    pub is_stalled: bool,
}

/// The gap to leave at `position` so that bytes from `offset` of a file keep their blocks whole,
/// and a 4 KiB read touches one block. Small, odd pieces are packed instead.
pub fn padding(position: u64, offset: u64, len: u64) -> u64 {
    let worth_it =
        len >= 16 * BLOCK || (len > 0 && len.is_multiple_of(BLOCK) && offset.is_multiple_of(BLOCK));
    if worth_it { offset.wrapping_sub(position) % BLOCK } else { 0 }
}

/// Where the start of `wanted` lies in a buffer that holds `held`, and how far it goes there.
fn offsets_in(held: Span, wanted: Span) -> Option<Range<usize>> {
    let offset = |address: u64| (address - held.start.0) as usize;
    let holds_start = held.range().contains(&wanted.start.0);
    holds_start.then(|| offset(wanted.start.0)..offset(wanted.end().min(held.end())))
}

impl WriteBuffer {
    /// For a log whose addresses below `end` are used.
    pub fn after(end: u64) -> Self {
        Self { next_address: end.next_multiple_of(BLOCK), ..Self::default() }
    }

    /// The first address that is in no sealed buffer and no object.
    pub fn next_address(&self) -> u64 {
        self.next_address
    }

    pub fn append(&mut self, data: &[u8], file_offset: u64, new: &dyn Fn() -> Buffer) -> Span {
        let position = self.open.as_ref().map_or(self.next_address, |open| open.span.end());
        let gap = padding(position, file_offset, data.len() as u64);
        self.copy_in(&[0; BLOCK_BYTES][..gap as usize], false, new);
        self.copy_in(data, true, new);
        Span::new(position + gap, data.len() as u64)
    }

    /// A full buffer ends on a block boundary, so the next one goes on at the very next address.
    fn copy_in(&mut self, mut data: &[u8], is_payload: bool, new: &dyn Fn() -> Buffer) {
        while !data.is_empty() {
            let span = Span::new(self.next_address, 0);
            let open = self.open.get_or_insert_with(|| Open { bytes: new(), span, payload: 0 });
            let room = &mut open.bytes[open.span.len as usize..];
            let (now, later) = data.split_at(data.len().min(room.len()));
            room[..now.len()].copy_from_slice(now);
            open.span.len += now.len() as u64;
            if is_payload {
                open.payload += now.len() as u64;
            }
            if open.span.len == open.bytes.len() as u64 {
                assert!(open.span.end().is_multiple_of(BLOCK), "a buffer holds whole blocks");
                self.seal();
            }
            data = later;
        }
    }

    pub fn seal(&mut self) {
        let Some(Open { bytes, span, payload }) = self.open.take() else { return };
        let sealed = Sealed { bytes: Arc::new(bytes), span, payload };
        self.queue.insert(span.start.0, Queued { sealed, is_taken: false });
        self.next_address = span.end().next_multiple_of(BLOCK);
    }

    /// The first bytes of `span`, if they are here.
    pub fn locate(&self, span: Span) -> Option<Unstored> {
        if let Some(open) = &self.open
            && let Some(offsets) = offsets_in(open.span, span)
        {
            return Some(Unstored::Copied(open.bytes[offsets].to_vec()));
        }
        let (_, Queued { sealed, .. }) = self.queue.range(..=span.start.0).next_back()?;
        Some(Unstored::Shared(sealed.bytes.clone(), offsets_in(sealed.span, span)?))
    }

    pub fn dirty_bytes(&self) -> u64 {
        let sealed: u64 = self.queue.values().map(|queued| queued.sealed.span.len).sum();
        sealed + self.open.as_ref().map_or(0, |open| open.span.len)
    }

    pub fn sealed_count(&self) -> usize {
        self.queue.len()
    }

    /// The memory that the sealed buffers take, full or not.
    pub fn sealed_memory(&self) -> u64 {
        self.queue.values().map(|queued| queued.sealed.bytes.len() as u64).sum()
    }

    /// Drops the sealed buffers that nobody has taken and that hold nothing that `is_live`.
    pub fn drop_dead(&mut self, is_live: impl Fn(Span) -> bool) {
        self.queue.retain(|_, queued| queued.is_taken || is_live(queued.sealed.span));
    }

    pub fn any_untaken(&self) -> bool {
        self.queue.values().any(|queued| !queued.is_taken)
    }

    /// Whether a sealed buffer starts below `limit`, other than the one that holds `except`.
    pub fn any_below(&self, limit: u64, except: Option<Span>) -> bool {
        self.queue.range(..limit).any(|(_, queued)| Some(queued.sealed.span) != except)
    }

    /// Takes the first buffer below `limit` that nobody is storing, if one more may be on its way.
    pub fn take_first(&mut self, limit: u64) -> Option<Sealed> {
        if !self.has_room_in_flight() {
            return None;
        }
        let (_, first) = self.queue.range_mut(..limit).find(|(_, queued)| !queued.is_taken)?;
        first.is_taken = true;
        Some(first.sealed.clone())
    }

    /// Takes the last sealed buffer, if it has at most so many bytes and nobody is storing it.
    pub fn take_last(&mut self, most_bytes: u64) -> Option<Sealed> {
        let last = self.queue.values_mut().next_back()?;
        if last.is_taken || last.sealed.span.len > most_bytes {
            return None;
        }
        last.is_taken = true;
        Some(last.sealed.clone())
    }

    /// For a taken buffer that could not be stored.
    pub fn put_back(&mut self, sealed: &Sealed) {
        if let Some(queued) = self.queue.get_mut(&sealed.span.start.0) {
            queued.is_taken = false;
        }
    }

    /// For a taken buffer that is stored.
    pub fn remove(&mut self, sealed: &Sealed) {
        let queued = self.queue.remove(&sealed.span.start.0);
        assert!(queued.is_some_and(|it| it.is_taken), "only who took a buffer removes it");
    }

    pub fn has_room_in_flight(&self) -> bool {
        self.in_flight < IN_FLIGHT
    }

    pub fn begin_flight(&mut self) {
        assert!(self.has_room_in_flight(), "the memory for shares is bounded");
        self.in_flight += 1;
    }

    pub fn end_flight(&mut self) {
        self.in_flight -= 1;
    }
}
