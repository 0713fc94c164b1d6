//! Dense matrices of coefficients.

use std::marker::PhantomData;
use std::ops::{Index, Range};

use super::arithmetic::{Field, Gf256};

/// A matrix over `F`, indexed by `(row, column)`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Matrix<F = Gf256> {
    height: usize,
    width: usize,
    entries: Vec<u8>,
    field: PhantomData<F>,
}

impl<F> Index<(usize, usize)> for Matrix<F> {
    type Output = u8;

    #[inline(always)]
    fn index(&self, (row, column): (usize, usize)) -> &u8 {
        &self.entries[row * self.width..][..self.width][column]
    }
}

impl<F: Field> Matrix<F> {
    /// The matrix with these entries, row after row.
    pub fn new(height: usize, width: usize, entries: Vec<u8>) -> Self {
        assert_eq!(entries.len(), height * width);
        Self { height, width, entries, field: PhantomData }
    }

    pub fn from_fn(height: usize, width: usize, mut entry: impl FnMut(usize, usize) -> u8) -> Self {
        let mut entries = Vec::with_capacity(height * width);
        for row in 0..height {
            entries.extend((0..width).map(|column| entry(row, column)));
        }
        Self::new(height, width, entries)
    }

    /// Ones on the diagonal, and zeros elsewhere.
    pub fn identity(height: usize, width: usize) -> Self {
        Self::from_fn(height, width, |row, column| u8::from(row == column))
    }

    /// One row for each exponent: the points raised to it.
    pub fn vandermonde(points: &[u8], exponents: Range<usize>) -> Self {
        Self::from_fn(exponents.len(), points.len(), |row, column| {
            F::power(points[column], exponents.start + row)
        })
    }

    pub fn height(&self) -> usize {
        self.height
    }

    pub fn width(&self) -> usize {
        self.width
    }

    /// All entries, row after row.
    pub fn entries(&self) -> &[u8] {
        &self.entries
    }

    pub fn row(&self, row: usize) -> &[u8] {
        &self.entries[row * self.width..][..self.width]
    }

    pub fn rows(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.height).map(|row| self.row(row))
    }

    pub fn is_binary(&self) -> bool {
        self.entries.iter().all(|&entry| entry <= 1)
    }

    pub fn select_rows(&self, rows: Range<usize>) -> Self {
        let entries = &self.entries[rows.start * self.width..rows.end * self.width];
        Self::new(rows.len(), self.width, entries.to_vec())
    }

    pub fn select_columns(&self, columns: &[usize]) -> Self {
        Self::from_fn(self.height, columns.len(), |row, index| self[(row, columns[index])])
    }

    /// This matrix on top of `below`.
    pub fn stack(&self, below: &Self) -> Self {
        assert_eq!(self.width, below.width);
        Self::new(
            self.height + below.height,
            self.width,
            [self.entries(), below.entries()].concat(),
        )
    }

    pub fn transpose(&self) -> Self {
        Self::from_fn(self.width, self.height, |row, column| self[(column, row)])
    }

    pub fn times(&self, right: &Self) -> Self {
        assert_eq!(self.width, right.height);
        let mut entries = vec![0; self.height * right.width];
        for (row, sum) in self.rows().zip(entries.chunks_mut(right.width.max(1))) {
            for (&factor, term) in row.iter().zip(right.rows()) {
                add_multiple::<F>(sum, factor, term);
            }
        }
        Self::new(self.height, right.width, entries)
    }

    /// The reduced row echelon form without its zero rows, and the pivot column of each row.
    pub fn echelon(&self) -> (Self, Vec<usize>) {
        let width = self.width;
        let mut entries = self.entries.clone();
        let mut pivots = Vec::new();
        for column in 0..width {
            let top = pivots.len();
            let Some(found) = (top..self.height).find(|row| entries[row * width + column] != 0)
            else {
                continue;
            };
            let scale = F::invert(entries[found * width + column]);
            let mut pivot_row = vec![0; width - column];
            add_multiple::<F>(&mut pivot_row, scale, &entries[found * width..][column..width]);
            entries.copy_within(top * width..(top + 1) * width, found * width);
            for row in entries.chunks_mut(width) {
                let factor = F::negate(row[column]);
                add_multiple::<F>(&mut row[column..], factor, &pivot_row);
            }
            entries[top * width..][column..width].copy_from_slice(&pivot_row);
            pivots.push(column);
        }
        entries.truncate(pivots.len() * width);
        (Self::new(pivots.len(), width, entries), pivots)
    }

    pub fn rank(&self) -> usize {
        self.echelon().1.len()
    }

    /// An `X` with `self · X = right`. It uses the leftmost columns that suffice: the rows of `X`
    /// for all others are zero.
    pub fn solve(&self, right: &Self) -> Option<Self> {
        let (reduced, pivots) = self.transpose().stack(&right.transpose()).transpose().echelon();
        let mut entries = vec![0; self.width * right.width];
        for (row, pivot) in reduced.rows().zip(pivots) {
            if pivot >= self.width {
                return None;
            }
            entries[pivot * right.width..][..right.width].copy_from_slice(&row[self.width..]);
        }
        Some(Self::new(self.width, right.width, entries))
    }

    pub fn inverse(&self) -> Option<Self> {
        (self.height == self.width).then(|| self.solve(&Self::identity(self.height, self.width)))?
    }

    /// A basis of the vectors that are orthogonal to every row.
    pub fn dual(&self) -> Self {
        let (reduced, pivots) = self.echelon();
        let free: Vec<usize> = (0..self.width).filter(|column| !pivots.contains(column)).collect();
        Self::from_fn(free.len(), self.width, |row, column| match pivots.binary_search(&column) {
            Ok(pivot) => F::negate(reduced[(pivot, free[row])]),
            Err(_) => u8::from(column == free[row]),
        })
    }

    /// Each row less the word of `other`'s row space that agrees with it in the pivot columns.
    pub fn modulo(&self, other: &Self) -> Self {
        let (basis, pivots) = other.echelon();
        let part = self.select_columns(&pivots).times(&basis);
        Self::from_fn(self.height, self.width, |row, column| {
            F::subtract(self[(row, column)], part[(row, column)])
        })
    }
}

fn add_multiple<F: Field>(sum: &mut [u8], factor: u8, term: &[u8]) {
    if factor != 0 {
        for (sum, &term) in sum.iter_mut().zip(term) {
            *sum = F::add(*sum, F::multiply(factor, term));
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::field::Prime;

    proptest! {
            #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

            #[test]
            fn elimination_obeys_linear_algebra(
                height in 1..7usize,
                width in 1..7usize,
                entries in prop::collection::vec(0..3u8, 36),
            ) {
                let matrix = Matrix::<Prime<3>>::new(height, width, entries[..height * width].to_vec());
    let rank = matrix.rank();
    let dual = matrix.dual();
                prop_assert_eq!(rank, matrix.transpose().rank());
                prop_assert_eq!(rank + dual.rank(), width);
                prop_assert_eq!(matrix.times(&dual.transpose()).rank(), 0);
                prop_assert_eq!(matrix.modulo(&matrix).rank(), 0);
                let identity = Matrix::identity(height, height);
                let product = matrix.solve(&identity).map(|solution| matrix.times(&solution));
                prop_assert_eq!(product, (rank == height).then_some(identity));
                prop_assert_eq!(matrix.inverse().is_some(), rank == height && rank == width);
            }
        }
}
