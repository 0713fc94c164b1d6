//! The content of a file in the model, byte by byte.

use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::ops::Range;
use std::sync::Arc;

const PAGE: u64 = 512;

/// One byte of one write. Copies keep it, so equal cells are stored once in the real log.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cell(NonZeroU64);

impl Cell {
    pub fn written(seed: u32, len: u32) -> impl Iterator<Item = Self> {
        let first = u64::from(seed) << 32;
        (0..u64::from(len)).map(move |index| Self(NonZeroU64::MIN.saturating_add(first + index)))
    }

    pub fn byte(self) -> u8 {
        let mixed = self.0.get().wrapping_mul(0x9e37_79b9_7f4a_7c15);
        ((mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 56) as u8
    }
}

#[derive(Clone, Default)]
pub struct Sparse {
    pub size: u64,
    pages: BTreeMap<u64, Arc<[Option<Cell>; PAGE as usize]>>,
}

impl Sparse {
    /// The bytes at `offsets` that are not in holes.
    pub fn cells(&self, offsets: Range<u64>) -> impl Iterator<Item = (u64, Cell)> {
        let pages = self.pages.range(offsets.start / PAGE..=offsets.end / PAGE);
        pages.flat_map(|(index, page)| (index * PAGE..).zip(page.iter())).filter_map(
            move |(offset, cell)| Some((offset, cell.filter(|_| offsets.contains(&offset))?)),
        )
    }

    pub fn set(&mut self, offset: u64, cell: Option<Cell>) {
        let page = self.pages.entry(offset / PAGE).or_insert_with(|| Arc::new([None; _]));
        Arc::make_mut(page)[(offset % PAGE) as usize] = cell;
    }

    /// Like `set` for each, and grows the file over them.
    pub fn write(&mut self, mut offset: u64, cells: impl Iterator<Item = Cell>) {
        let mut cells = cells.peekable();
        while cells.peek().is_some() {
            let page = self.pages.entry(offset / PAGE).or_insert_with(|| Arc::new([None; _]));
            let rest = &mut Arc::make_mut(page)[(offset % PAGE) as usize..];
            for (place, cell) in rest.iter_mut().zip(&mut cells) {
                *place = Some(cell);
                offset += 1;
            }
            self.grow(offset);
        }
    }

    pub fn punch(&mut self, offsets: Range<u64>) {
        for (offset, _) in self.cells(offsets).collect::<Vec<_>>() {
            self.set(offset, None);
        }
    }

    pub fn grow(&mut self, size: u64) {
        self.size = self.size.max(size);
    }

    /// The part of a range that lies before the end.
    pub fn within(&self, offset: u64, len: u64) -> Range<u64> {
        offset.min(self.size)..(offset + len).min(self.size)
    }

    pub fn read(&self, offset: u64, len: u64) -> Vec<u8> {
        let offsets = self.within(offset, len);
        let mut bytes = vec![0; (offsets.end - offsets.start) as usize];
        for (at, cell) in self.cells(offsets) {
            bytes[(at - offset) as usize] = cell.byte();
        }
        bytes
    }

    pub fn runs(&self) -> Vec<(u64, Vec<u8>)> {
        let mut runs = Vec::<(u64, Vec<u8>)>::new();
        for (offset, cell) in self.cells(0..self.size) {
            match runs.last_mut() {
                Some((start, bytes)) if *start + bytes.len() as u64 == offset => {
                    bytes.push(cell.byte())
                }
                _ => runs.push((offset, vec![cell.byte()])),
            }
        }
        runs
    }
}
