//! Binary codes of length at most 64, with one machine word for each code word.

use super::scheme::support;
use crate::field::{Field, Matrix};

/// A limit on work, counted in steps and not in time, so that every machine gets the same result.
pub struct StepBudget(pub u64);

/// The budget ran out before the answer was certain.
#[derive(Debug, PartialEq, Eq)]
pub struct Exhausted;

impl StepBudget {
    pub fn spend(&mut self, steps: usize) -> Result<(), Exhausted> {
        let left = self.0.checked_sub(steps as u64);
        self.0 = left.unwrap_or(0);
        left.map(drop).ok_or(Exhausted)
    }
}

/// A basis in which the lowest bit of each row, its pivot, is set in no other row.
/// So a sum of w rows weighs at least w, and a code has only one such basis.
#[derive(Clone, Default)]
pub struct BinaryBasis(Vec<u64>);

impl FromIterator<u64> for BinaryBasis {
    fn from_iter<I: IntoIterator<Item = u64>>(words: I) -> Self {
        let mut basis = Self::default();
        for word in words {
            basis.insert(word);
        }
        basis
    }
}

impl BinaryBasis {
    /// The row space of a matrix of zeros and ones.
    pub fn of<F: Field>(matrix: &Matrix<F>) -> Self {
        matrix.rows().map(support).collect()
    }

    pub fn to_matrix<F: Field>(&self, n: usize) -> Matrix<F> {
        Matrix::from_fn(self.0.len(), n, |row, column| (self.0[row] >> column & 1) as u8)
    }

    pub fn dimension(&self) -> usize {
        self.0.len()
    }

    /// The word of `word`'s coset that is zero at every pivot.
    pub fn reduce(&self, word: u64) -> u64 {
        self.0.iter().filter(|&&row| word & pivot(row) != 0).fold(word, |sum, row| sum ^ row)
    }

    pub fn insert(&mut self, word: u64) {
        let word = self.reduce(word);
        if word != 0 {
            self.0.iter_mut().filter(|row| **row & pivot(word) != 0).for_each(|row| *row ^= word);
            self.0.push(word);
        }
    }

    /// Whether every word of the coset of `word` weighs at least `least`.
    pub fn is_far(
        &self,
        word: u64,
        least: usize,
        budget: &mut StepBudget,
    ) -> Result<bool, Exhausted> {
        let word = self.reduce(word);
        budget.spend(self.dimension() + 1)?;
        for terms in 0..least.min(self.dimension() + 1) {
            if any_sum(&self.0, terms, word, budget, &mut |sum| {
                (sum.count_ones() as usize) < least
            })? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The least weight of a word that is not in `excluded`, or `usize::MAX` if there is none.
    pub fn distance(&self, excluded: &Self, budget: &mut StepBudget) -> Result<usize, Exhausted> {
        let mut least = usize::MAX;
        let mut terms = 1;
        while terms < least && terms <= self.dimension() {
            any_sum(&self.0, terms, 0, budget, &mut |sum| {
                let weight = sum.count_ones() as usize;
                if weight < least && excluded.reduce(sum) != 0 {
                    least = weight;
                }
                false
            })?;
            terms += 1;
        }
        Ok(least)
    }
}

fn pivot(row: u64) -> u64 {
    row & row.wrapping_neg()
}

/// Whether `test` holds for `start` plus some `terms` of the rows.
fn any_sum(
    rows: &[u64],
    terms: usize,
    start: u64,
    budget: &mut StepBudget,
    test: &mut impl FnMut(u64) -> bool,
) -> Result<bool, Exhausted> {
    budget.spend(rows.len())?;
    match terms {
        0 => Ok(test(start)),
        1 => Ok(rows.iter().any(|row| test(start ^ row))),
        _ => {
            for first in 0..=rows.len() - terms {
                if any_sum(&rows[first + 1..], terms - 1, start ^ rows[first], budget, test)? {
                    return Ok(true);
                }
            }
            Ok(false)
        }
    }
}
