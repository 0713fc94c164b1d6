//! Which bytes of the log are at which offsets of a file.
//!
//! Invariants:
//! - In one view, the extents of a file do not overlap.
//! - No extent crosses a multiple of `WINDOW_BYTES`. Rows are keyed by their end, so all that
//!   overlap a range are found between its start and the end of its last window. Without that
//!   bound, a read in a snapshot would pass over every extent that was written after it.
//! - Each row, live or past, holds one reference to its span.

use std::ops::Range;

use super::tables::Tree;
use crate::fs::limits::WINDOW_BYTES;
use crate::fs::record::Inode;
use crate::fs::table::Fate;
use crate::fs::types::View;
use crate::store::Span;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Extent {
    pub offset: u64,
    pub span: Span,
}

impl Extent {
    pub(super) fn ending_at(end: u64, span: Span) -> Self {
        Self { offset: end - span.len, span }
    }

    pub fn end(self) -> u64 {
        self.offset + self.span.len
    }

    /// The part that lies at `offsets`, if there is any.
    fn clip(self, offsets: Range<u64>) -> Option<Self> {
        let start = self.offset.max(offsets.start);
        let end = self.end().min(offsets.end);
        (start < end).then(|| Self {
            offset: start,
            span: Span::new(self.span.start.0 + (start - self.offset), end - start),
        })
    }

    /// The same bytes, cut where they cross from one window into the next.
    pub fn by_window(self) -> impl Iterator<Item = Self> {
        let windows = self.offset / WINDOW_BYTES..self.end().div_ceil(WINDOW_BYTES);
        windows.filter_map(move |index| self.clip(index * WINDOW_BYTES..(index + 1) * WINDOW_BYTES))
    }
}

/// How a change alters the references to log data. The span of a `SetExtent` is not listed: it
/// comes with its reference. Retain before releasing, or shared bytes would die in between.
#[derive(Default)]
pub struct ReferenceChanges {
    pub retained: Vec<Span>,
    pub released: Vec<Span>,
}

impl Tree {
    /// The whole extents that overlap `offsets`, in order.
    fn overlapping(
        &self,
        view: View,
        number: u64,
        offsets: Range<u64>,
    ) -> impl Iterator<Item = Extent> {
        let last_end = offsets.end.next_multiple_of(WINDOW_BYTES);
        let keys = (number, offsets.start.saturating_add(1))..(number, last_end + 1);
        let rows = self.extents.range(view, keys);
        rows.map(|((_, end), span)| Extent::ending_at(*end, *span))
            .take_while(move |extent| extent.offset < offsets.end)
    }

    /// The data at `offsets`, in order and without overlap whatever a checkpoint held.
    pub fn data(
        &self,
        view: View,
        number: u64,
        offsets: Range<u64>,
    ) -> impl Iterator<Item = Extent> {
        let mut rest = offsets.clone();
        self.overlapping(view, number, offsets).filter_map(move |extent| {
            extent.clip(rest.clone()).inspect(|clipped| rest.start = clipped.end())
        })
    }

    /// Every reference to log data.
    pub fn spans(&self) -> impl Iterator<Item = Span> {
        self.extents.versions().map(|(_, _, span)| *span)
    }

    pub(super) fn set_extent(
        &mut self,
        number: u64,
        offset: u64,
        span: Span,
        references: &mut ReferenceChanges,
    ) {
        let end = offset + span.len;
        let removed = self.cut(number, offset..end, references);
        // Growing a row that a snapshot sees would only copy it.
        let before = self.extents.get_unshared(self.era, &(number, offset)).copied();
        let joined = match before {
            Some(before)
                if before.end() == span.start.0 && !offset.is_multiple_of(WINDOW_BYTES) =>
            {
                self.extents.remove(self.era, (number, offset));
                Span::new(before.start.0, before.len + span.len)
            }
            _ => span,
        };
        self.extents.put(self.era, (number, end), joined);
        self.resize(number, |inode| {
            inode.size = inode.size.max(end);
            inode.stored = inode.stored.saturating_sub(removed).saturating_add(span.len);
        });
    }

    pub(super) fn punch(
        &mut self,
        number: u64,
        offsets: Range<u64>,
        references: &mut ReferenceChanges,
    ) {
        let removed = self.cut(number, offsets, references);
        self.resize(number, |inode| inode.stored = inode.stored.saturating_sub(removed));
    }

    fn resize(&mut self, number: u64, change: impl FnOnce(&mut Inode)) {
        let Some(&before) = self.inodes.get(View::Live, &number) else { return };
        let mut after = before;
        change(&mut after);
        after.stored = after.stored.min(after.size);
        if after != before {
            self.inodes.put(self.era, number, after);
        }
    }

    /// Takes `offsets` out of the live extents, and returns how many bytes of data were there.
    fn cut(&mut self, number: u64, offsets: Range<u64>, references: &mut ReferenceChanges) -> u64 {
        let extents: Vec<_> = self.overlapping(View::Live, number, offsets.clone()).collect();
        let mut removed = 0;
        for extent in extents {
            let Some(inside) = extent.clip(offsets.clone()) else { continue };
            removed += inside.span.len;
            let row = self.extents.remove(self.era, (number, extent.end()));
            let kept = matches!(row, Some((_, Fate::KeptForSnapshot)));
            if !kept {
                references.released.push(inside.span);
            }
            let outside = [extent.clip(0..offsets.start), extent.clip(offsets.end..u64::MAX)];
            for part in outside.into_iter().flatten() {
                self.extents.put(self.era, (number, part.end()), part.span);
                if kept {
                    references.retained.push(part.span);
                }
            }
        }
        removed
    }
}
