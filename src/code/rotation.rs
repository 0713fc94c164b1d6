//! Which node holds which column. A node keeps its slot; its column changes with the stripe's turn,
//! and over n turns it holds each column once.

use super::Code;
use super::scheme::{Scheme, all_of, members, support};

/// The numbers are those of the stored form.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rotation {
    Shift = 0,
    /// For Reed–Muller codes, which a translation maps to themselves.
    Xor = 1,
}

impl Rotation {
    /// For each block, the support of its row of B. With `Xor`, then also those translates of it
    /// that give the block and overlap no earlier set.
    pub fn recovery_sets(self, scheme: &Scheme) -> Vec<Vec<u64>> {
        let sets_of = |(block, row): (usize, &[u8])| {
            let mut sets = vec![support(row)];
            for turn in (1..scheme.n()).filter(|_| self == Self::Xor) {
                let set = members(sets[0]).fold(0, |set, column| set | 1 << (column ^ turn));
                let sum = |row: &[u8]| members(set).fold(0, |sum, column| sum ^ row[column]);
                if sets.iter().all(|earlier| earlier & set == 0)
                    && scheme
                        .g
                        .rows()
                        .enumerate()
                        .all(|(at, row)| sum(row) == u8::from(at == block))
                {
                    sets.push(set);
                }
            }
            sets
        };
        scheme.b.rows().enumerate().map(sets_of).collect()
    }
}

impl Code {
    /// The column that the node in `slot` holds of a stripe with this `turn`. Both are below n.
    pub(crate) fn column(&self, slot: usize, turn: usize) -> usize {
        match self.0.rotation {
            Rotation::Shift => (slot + turn) % self.n(),
            Rotation::Xor => slot ^ turn,
        }
    }

    /// The inverse of [`Self::column`].
    pub(crate) fn slot(&self, column: usize, turn: usize) -> usize {
        match self.0.rotation {
            Rotation::Shift => (column + self.n() - turn) % self.n(),
            Rotation::Xor => column ^ turn,
        }
    }

    /// The columns that a set of slots holds at `turn`.
    pub(crate) fn columns(&self, slots: u64, turn: usize) -> u64 {
        members(slots & all_of(self.n())).fold(0, |set, slot| set | 1 << self.column(slot, turn))
    }

    /// Whether these nodes give all data blocks at every turn.
    pub(crate) fn decodes(&self, slots: u64) -> bool {
        let present = (slots & all_of(self.n())).count_ones() as usize;
        // The audited t and d settle most sets, and all sets of an MDS code.
        if present + self.d() > self.n() {
            return true;
        }
        present >= self.k_d() + self.t()
            && (0..self.n()).all(|turn| self.revealed(self.columns(slots, turn)) == self.k_d())
    }
}
