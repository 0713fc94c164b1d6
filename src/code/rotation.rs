//! Which node holds which column. A node keeps its slot; its column changes with the stripe's turn,
//! and over n turns it holds each column once.

use super::scheme::{Scheme, members, support};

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
