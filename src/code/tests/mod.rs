mod audit;
mod bounds;
mod families;
mod paper;
mod secrecy;
mod stripes;

use super::parameters::NODES;
use super::scheme::{Scheme, all_of, members};
use super::*;
use crate::field::{Field, Matrix, Prime};

fn full_size() -> bool {
    std::env::var_os("SECFS_FULL").is_some_and(|value| value == "1")
}

fn matrix<F: Field, const N: usize>(rows: &[[u8; N]]) -> Matrix<F> {
    Matrix::new(rows.len(), N, rows.concat())
}

fn subsets(n: usize, size: usize) -> impl Iterator<Item = u64> {
    (0..=all_of(n)).filter(move |set| set.count_ones() as usize == size)
}

/// Codes of every family that are small enough to try every set of nodes.
fn small_codes() -> Vec<Code> {
    use Family::*;
    let mut asked =
        vec![(Cyclic, 15, 1, 0), (Random, 7, 2, 0), (Random, 10, 1, 2), (Random, 14, 2, 2)];
    asked.extend(
        [(2, 1, 0), (4, 1, 1), (8, 1, 3), (8, 3, 1), (16, 3, 3)]
            .map(|(n, t, f)| (ReedMuller, n, t, f)),
    );
    for family in [Grs, GrsAnchored, GrsWide] {
        let layouts = [(2, 1, 0), (3, 1, 1), (6, 2, 1), (6, 2, 2), (9, 1, 2), (14, 3, 2)];
        asked.extend(layouts.map(|(n, t, f)| (family, n, t, f)));
    }
    asked.into_iter().map(|(family, n, t, f)| Code::new(family, n, t, f).unwrap()).collect()
}

/// The paper's example over F_7 with the given access structure.
fn example(b: &[[u8; 6]]) -> Option<Scheme<Prime<7>>> {
    let points = [1, 2, 3, 4, 5, 6];
    Scheme::new(&Matrix::vandermonde(&points, 0..2), &Matrix::vandermonde(&points, 2..4), matrix(b))
}

const UNBALANCED: [[u8; 6]; 2] = [[1, 0, 2, 1, 0, 0], [0, 1, 3, 2, 0, 0]];
const BALANCED: [[u8; 6]; 2] = [[0, 1, 2, 0, 0, 6], [1, 0, 0, 5, 6, 0]];
