//! Finding the ranges of files that are in many small extents.

use std::ops::Range;

use super::extents::Extent;
use super::tables::Tree;
use crate::fs::types::View;

/// No range that is written anew crosses a multiple of this offset.
const REGION_BYTES: u64 = 1 << 20;
/// A range is badly fragmented if it has so many extents, and those are this small on average.
const LEAST_EXTENTS: usize = 16;
const MOST_BYTES_PER_EXTENT: u64 = 16 << 10;

/// A place in the table of extents: an inode's number, and an offset.
pub type ExtentCursor = (u64, u64);

/// Extents of one file that follow each other without a hole.
#[derive(Clone, PartialEq, Eq)]
pub struct Fragments {
    pub number: u64,
    pub extents: Vec<Extent>,
}

impl Fragments {
    pub fn offsets(&self) -> Range<u64> {
        self.extents[0].offset..self.extents[self.extents.len() - 1].end()
    }

    pub fn is_bad(&self) -> bool {
        let count = self.extents.len();
        count >= LEAST_EXTENTS
            && self.offsets().end - self.offsets().start <= count as u64 * MOST_BYTES_PER_EXTENT
    }

    /// The runs that are left when the extents that are not `kept` are taken out.
    pub fn split(&self, mut kept: impl FnMut(Extent) -> bool) -> Vec<Self> {
        let runs = self.extents.split(|extent| !kept(*extent));
        runs.map(|extents| Self { number: self.number, extents: extents.to_vec() }).collect()
    }
}

impl Tree {
    pub fn extent_count(&self) -> u64 {
        self.extents.rows()
    }

    /// Whether the live file has this very extent, and no snapshot sees its row.
    pub fn has_unshared(&self, number: u64, extent: Extent) -> bool {
        self.extents.get_unshared(self.era, &(number, extent.end())) == Some(&extent.span)
    }

    /// The first run of live extents that ends after `cursor`.
    pub fn next_run(&self, (number, offset): ExtentCursor) -> Option<Fragments> {
        let rows = self.extents.range(View::Live, (number, offset + 1)..(u64::MAX, 0));
        let mut rows = rows.map(|((number, end), span)| (*number, Extent::ending_at(*end, *span)));
        let (number, first) = rows.next()?;
        let end = (first.offset + 1).next_multiple_of(REGION_BYTES);
        let mut extents = vec![first];
        for (other, extent) in rows {
            if other != number
                || extent.offset != extents[extents.len() - 1].end()
                || extent.end() > end
            {
                break;
            }
            extents.push(extent);
        }
        Some(Fragments { number, extents })
    }
}
