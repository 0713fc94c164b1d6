//! The exact minimum distance of a code, from its generator matrix alone.
//!
//! A certificate is a structure that is checked entry by entry and from which a theorem gives the
//! distance. Where none fits, the words are enumerated. Nothing here samples.

use std::fmt;

use super::binary::{BinaryBasis, Exhausted, StepBudget};
use super::families::{random, reed_muller};
use crate::field::{Field, Matrix};

/// Enough for any code of the `random` family, whose search has done the same enumeration.
const STEPS: u64 = random::MOST_STEPS;

/// How a distance was established. Each of these is exact.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Proof {
    /// The systematic generator holds a generalized Cauchy matrix, so the code is MDS.
    Cauchy,
    /// The rows span exactly a Reed–Muller code.
    ReedMuller,
    /// Everything that could give a lighter word was tried.
    Enumeration,
}

impl fmt::Display for Proof {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Cauchy => "Cauchy certificate",
            Self::ReedMuller => "Reed-Muller certificate",
            Self::Enumeration => "enumeration",
        })
    }
}

/// The distance of the row space of `generator`, which has at most 64 columns and is not zero.
pub fn minimum_distance<F: Field>(generator: &Matrix<F>) -> Result<(usize, Proof), Exhausted> {
    let (basis, pivots) = generator.echelon();
    if is_cauchy(&redundancy(&basis, &pivots)) {
        return Ok((basis.width() - basis.height() + 1, Proof::Cauchy));
    }
    let mut budget = StepBudget(STEPS);
    // A code with a binary basis has the distance of the binary code, in any field that holds GF(2).
    let distance = if F::add(1, 1) == 0 && basis.is_binary() {
        if let Some(order) = reed_muller_order(&basis) {
            return Ok((basis.width() >> order, Proof::ReedMuller));
        }
        BinaryBasis::of(&basis).distance(&BinaryBasis::default(), &mut budget)?
    } else {
        fewest_dependent(&basis.dual().transpose(), &mut budget)?
    };
    Ok((distance, Proof::Enumeration))
}

/// Whether the row space of `generator`, which is not zero, meets the Singleton bound.
pub fn is_mds<F: Field>(generator: &Matrix<F>) -> Result<bool, Exhausted> {
    let (basis, pivots) = generator.echelon();
    if redundancy(&basis, &pivots).entries().contains(&0) {
        return Ok(false);
    }
    // A code is MDS if its dual is, and the larger of the two has the shorter enumeration.
    let larger = if 2 * basis.height() < basis.width() { basis.dual() } else { basis };
    Ok(minimum_distance(&larger)?.0 + larger.height() == larger.width() + 1)
}

/// The A of a systematic generator (I A).
fn redundancy<F: Field>(basis: &Matrix<F>, pivots: &[usize]) -> Matrix<F> {
    let free: Vec<usize> = (0..basis.width()).filter(|column| !pivots.contains(column)).collect();
    basis.select_columns(&free)
}

/// Whether A_ij = 1/det(u_i, v_j) for distinct points u_i and v_j of the projective line. Cauchy's
/// determinant formula then makes every square submatrix of A invertible.
fn is_cauchy<F: Field>(a: &Matrix<F>) -> bool {
    if a.entries().contains(&0) {
        return false;
    }
    if a.height() <= 1 || a.width() <= 1 {
        return true;
    }
    let inverses = Matrix::<F>::from_fn(a.height(), a.width(), |i, j| F::invert(a[(i, j)]));
    let distinct_points = |matrix: &Matrix<F>| {
        let mut points: Vec<_> =
            (0..matrix.height()).map(|row| matrix.select_rows(row..row + 1).echelon().0).collect();
        points.sort_by(|a, b| a.entries().cmp(b.entries()));
        points.windows(2).all(|pair| pair[0] != pair[1])
    };
    inverses.rank() == 2 && distinct_points(&inverses) && distinct_points(&inverses.transpose())
}

/// The v for which `basis`, in reduced echelon form, spans R(v, log₂ n).
fn reed_muller_order<F: Field>(basis: &Matrix<F>) -> Option<u32> {
    let n = Some(basis.width()).filter(|n| n.is_power_of_two())?;
    (0..=n.ilog2()).find(|&v| reed_muller::generator(n, 0..v + 1).echelon().0 == *basis)
}

/// The size of the smallest dependent set among `vectors`, of which there are more than their length.
fn fewest_dependent<F: Field>(
    vectors: &Matrix<F>,
    budget: &mut StepBudget,
) -> Result<usize, Exhausted> {
    for size in 1..=vectors.width() {
        if has_dependent(vectors, size, budget)? {
            return Ok(size);
        }
    }
    Ok(vectors.width() + 1)
}

/// Whether some `size` rows are dependent, given that no fewer are.
fn has_dependent<F: Field>(
    vectors: &Matrix<F>,
    size: usize,
    budget: &mut StepBudget,
) -> Result<bool, Exhausted> {
    // Elimination costs several steps of the binary enumeration for each entry.
    budget.spend(8 * vectors.entries().len() + 256)?;
    if size == 1 {
        return Ok(vectors.rows().any(|row| row.iter().all(|&entry| entry == 0)));
    }
    for first in 0..=vectors.height() - size {
        let later = vectors.select_rows(first + 1..vectors.height());
        if has_dependent(&later.modulo(&vectors.select_rows(first..first + 1)), size - 1, budget)? {
            return Ok(true);
        }
    }
    Ok(false)
}
