//! Addresses in the log.

use std::ops::Range;

use serde::{Deserialize, Serialize};

/// A range of log addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Span {
    pub start: LogAddress,
    pub len: u64,
}

/// The place of one byte in the log. It stays the same wherever the byte is moved.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LogAddress(pub u64);

impl Span {
    pub fn new(start: u64, len: u64) -> Self {
        Self { start: LogAddress(start), len }
    }

    pub fn of(addresses: Range<u64>) -> Self {
        Self::new(addresses.start, addresses.end - addresses.start)
    }

    pub fn range(self) -> Range<u64> {
        self.start.0..self.end()
    }

    /// The first address after the span.
    pub fn end(self) -> u64 {
        self.start.0.saturating_add(self.len)
    }
}

/// Log addresses, and where in an object their bytes are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placement {
    pub span: Span,
    pub offset: u64,
}

impl Placement {
    pub fn offsets(self) -> Range<u64> {
        self.offset..self.offset + self.span.len
    }

    /// Where its bytes lie in a buffer that holds the object from offset `start` on.
    pub fn offsets_from(self, start: u64) -> Range<usize> {
        (self.offset - start) as usize..(self.offsets().end - start) as usize
    }

    /// What it has of these addresses, if anything.
    pub fn part(self, addresses: Range<u64>) -> Option<Self> {
        let start = addresses.start.max(self.span.start.0);
        let end = addresses.end.min(self.span.end());
        (start < end).then(|| Self {
            span: Span::of(start..end),
            offset: self.offset + (start - self.span.start.0),
        })
    }

    /// What it has at these offsets of its object, if anything.
    pub fn part_at(self, offsets: Range<u64>) -> Option<Self> {
        let offset = offsets.start.max(self.offset);
        let end = offsets.end.min(self.offsets().end);
        let address = self.span.start.0 + (offset - self.offset);
        (offset < end).then(|| Self { span: Span::new(address, end - offset), offset })
    }
}
