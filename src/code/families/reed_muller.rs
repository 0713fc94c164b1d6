//! Reed–Muller codes. Column j is the point whose coordinates are the bits of j, and a monomial is
//! the mask of its variables.

use std::ops::Range;

use crate::code::scheme::Scheme;
use crate::field::{Field, Matrix};

/// The monomials in log₂ n variables that have one of the degrees.
pub fn monomials(n: usize, degrees: Range<u32>) -> Vec<usize> {
    (0..n).filter(|monomial| degrees.contains(&monomial.count_ones())).collect()
}

/// One row for each of those monomials: its values at all points.
pub fn generator<F: Field>(n: usize, degrees: Range<u32>) -> Matrix<F> {
    let rows = monomials(n, degrees);
    Matrix::from_fn(rows.len(), n, |row, point| u8::from(point & rows[row] == rows[row]))
}

/// R(v, log₂ n) with the data in the monomials of degree v. The coefficient of one is the sum over
/// the 2^v points at which all other variables are zero.
pub fn scheme<F: Field>(n: usize, v: u32) -> Option<Scheme<F>> {
    let data = monomials(n, v..v + 1);
    let b = Matrix::from_fn(data.len(), n, |block, point| u8::from(point & !data[block] == 0));
    Scheme::new(&generator(n, v..v + 1), &generator(n, 0..v), b)
}
