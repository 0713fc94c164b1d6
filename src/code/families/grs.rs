//! The four families whose code is a generalized Reed–Solomon code, so that k_S = t and
//! d = n − t − k_D + 1. They differ in B. All need n < q, t ≥ 1, k_D ≥ 1 and t + k_D ≤ n.

use crate::code::scheme::Scheme;
use crate::field::{Field, Matrix};

/// r = t + 1 with a balanced B: its rows are windows that start at even distances.
pub fn balanced<F: Field>(n: usize, t: usize, k_d: usize) -> Option<Scheme<F>> {
    let supports: Vec<_> = (0..k_d).map(|block| window(n, k_d, block, t + 1)).collect();
    point_sets::<F>(n).find_map(|points| on_supports(&points, t, &supports))
}

/// The B in the proof of the MDS-subcode theorem: t common columns, and one more for each block.
pub fn anchored<F: Field>(n: usize, t: usize, k_d: usize) -> Option<Scheme<F>> {
    let supports: Vec<_> = (0..k_d).map(|block| (k_d..k_d + t).chain([block]).collect()).collect();
    point_sets::<F>(n).find_map(|points| on_supports(&points, t, &supports))
}

/// Construction 1. Row i of B evaluates x^(n−k_D−t) times the polynomial whose k_D − 1 roots are
/// the points of window i, so r = n − k_D + 1.
pub fn wide<F: Field>(n: usize, t: usize, k_d: usize) -> Option<Scheme<F>> {
    let roots: Vec<_> = (0..k_d).map(|block| window(n, k_d, block, k_d - 1)).collect();
    let checks = n - k_d - t;
    point_sets::<F>(n).find_map(|points| {
        let b = Matrix::from_fn(k_d, n, |block, column| {
            let value = differences::<F>(&points, column, roots[block].iter().copied());
            F::multiply(F::power(points[column], checks), value)
        });
        Scheme::from_checks(&Matrix::vandermonde(&points, 0..checks), b)
    })
}

/// Construction 2 with k_D = `a`, so t = n − n/a. The rows of B are cyclic shifts of the sum of the
/// rows of H_S. `None` unless n divides q − 1, a ≥ 2 divides n, and a² ≤ n.
pub fn cyclic<F: Field>(n: usize, a: usize) -> Option<Scheme<F>> {
    if a < 2 || !n.is_multiple_of(a) || a * a > n {
        return None;
    }
    let points = powers::<F>(F::elements_of_order(n).next()?, n);
    let h_s = Matrix::<F>::vandermonde(&points, 0..n / a);
    let v = Matrix::from_fn(1, n / a, |_, _| 1).times(&h_s);
    let b = Matrix::from_fn(a, n, |shift, column| v[(0, (column + n - shift) % n)]);
    Scheme::from_checks(&h_s.select_rows(0..n / a - a), b)
}

/// `length` consecutive columns from ⌊block·n/k_D⌋ on, wrapping round.
fn window(n: usize, k_d: usize, block: usize, length: usize) -> Vec<usize> {
    (0..length).map(|step| (block * n / k_d + step) % n).collect()
}

fn powers<F: Field>(base: u8, n: usize) -> Vec<u8> {
    (0..n).map(|exponent| F::power(base, exponent)).collect()
}

/// The first n powers of each primitive element in turn.
fn point_sets<F: Field>(n: usize) -> impl Iterator<Item = Vec<u8>> {
    F::elements_of_order(F::ORDER - 1).map(move |primitive| powers::<F>(primitive, n))
}

/// ∏ (x_column − x_other).
fn differences<F: Field>(points: &[u8], column: usize, others: impl Iterator<Item = usize>) -> u8 {
    others
        .fold(1, |product, other| F::multiply(product, F::subtract(points[column], points[other])))
}

/// The scheme whose B has the given supports of t + 1 columns. Each row is a divided difference of
/// order t, which cancels the polynomials of degree below t: the rows of G_S.
fn on_supports<F: Field>(points: &[u8], t: usize, supports: &[Vec<usize>]) -> Option<Scheme<F>> {
    let b = Matrix::from_fn(supports.len(), points.len(), |block, column| {
        let others = supports[block].iter().copied().filter(|&other| other != column);
        match supports[block].contains(&column) {
            true => F::invert(differences::<F>(points, column, others)),
            false => 0,
        }
    });
    let data_rows = Matrix::vandermonde(points, t..t + supports.len());
    Scheme::new(&data_rows, &Matrix::vandermonde(points, 0..t), b)
}
