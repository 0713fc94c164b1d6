//! The paper's examples and constructions.

use super::*;
use crate::code::families::grs;
use crate::code::scheme::{support, weight};

fn guarantees<F: Field>(scheme: &Scheme<F>) -> (usize, usize, usize, bool) {
    let audit = Audit::of(scheme).unwrap();
    (audit.t, audit.r, audit.d, audit.balanced)
}

#[test]
fn three_servers() {
    // X0 = Y2 − Y1 and X1 = Y2 − Y0, so the servers hold X0 + Z, X1 + Z and X0 + X1 + Z.
    let b = matrix::<Prime<7>, 3>(&[[0, 6, 1], [6, 0, 1]]);
    let scheme = Scheme::new(&matrix(&[[1, 0, 1], [0, 1, 1]]), &matrix(&[[1, 1, 1]]), b).unwrap();
    assert_eq!(scheme.g, matrix(&[[1, 0, 1], [0, 1, 1], [1, 1, 1]]));
    assert_eq!(guarantees(&scheme), (1, 2, 1, true));

    // `grs-anchored` gives the same servers, with X0 + X1 + Z in the place of Z.
    let code = Code::new(Family::GrsAnchored, 3, 1, 0).unwrap();
    assert_eq!([code.recovery_set(0), code.recovery_set(1)], [Ok(vec![0, 2]), Ok(vec![1, 2])]);
    assert_eq!(super::super::bounds::capacity(code.k_d(), code.t()), 2.0 / 3.0);
}

fn reproduces(b: &[[u8; 6]], m: &[[u8; 2]], g_d: [[u8; 6]; 2], balanced: bool) {
    let scheme = example(b).unwrap();
    let data_rows = matrix(&[[1, 1, 1, 1, 1, 1], [1, 2, 3, 4, 5, 6]]);
    assert_eq!(data_rows.times(&scheme.b.transpose()).inverse(), Some(matrix(m)));
    assert_eq!(scheme.g, matrix(&[g_d[0], g_d[1], [1, 4, 2, 2, 4, 1], [1, 1, 6, 1, 6, 6]]));
    assert_eq!(guarantees(&scheme), (2, 3, 3, balanced));
}

#[test]
fn unbalanced_example_over_f7() {
    reproduces(&UNBALANCED, &[[4, 5], [1, 6]], [[2, 0, 5, 3, 1, 6], [0, 6, 5, 4, 3, 2]], false);
}

#[test]
fn balanced_example_over_f7() {
    reproduces(&BALANCED, &[[2, 2], [5, 2]], [[4, 6, 1, 3, 5, 0], [0, 2, 4, 6, 1, 3]], true);
    assert_eq!(guarantees(&grs::balanced::<Prime<7>>(6, 2, 2).unwrap()), (2, 3, 3, true));
}

#[test]
fn anchored_supports_are_those_of_the_proof() {
    let scheme = grs::anchored::<Prime<7>>(6, 2, 2).unwrap();
    assert!(scheme.b.rows().map(support).eq(UNBALANCED.iter().map(|row| support(row))));
    assert_eq!(guarantees(&scheme), (2, 3, 3, false));
}

/// B = (A_1 A_2)·H_S is valid exactly when A_2 is invertible.
#[test]
fn valid_access_structures() {
    let scheme = example(&BALANCED).unwrap();
    let h_s = scheme.g.dual().stack(&scheme.b);
    for number in 0..7usize.pow(4) {
        let a_2 = [1, 7, 49, 343].map(|place| (number / place % 7) as u8);
        let b = matrix(&[[3, 1, a_2[0], a_2[1]], [0, 5, a_2[2], a_2[3]]]).times(&h_s);
        let rows: Vec<[u8; 6]> = b.rows().map(|row| row.try_into().unwrap()).collect();
        let invertible = a_2[0] * a_2[3] % 7 != a_2[1] * a_2[2] % 7;
        assert_eq!(example(&rows).is_some(), invertible);
    }
    assert!(example(&[[1, 0, 0, 0, 0, 0], BALANCED[1]]).is_none(), "it must cancel Z");
}

#[test]
fn construction_1() {
    for (n, t, k_d) in [(6, 2, 2), (6, 1, 4), (14, 3, 9), (64, 21, 22), (64, 1, 63), (9, 2, 1)] {
        let code = Code::new(Family::GrsWide, n, t, n - t - k_d).unwrap();
        assert!(code.scheme().b.rows().all(|row| weight(row) == n - k_d + 1));
        assert_eq!(guarantees(code.scheme()), (t, n - k_d + 1, n - t - k_d + 1, true));
    }
}

#[test]
fn construction_2() {
    fn check<F: Field>(n: usize, a: usize) {
        let scheme = grs::cyclic::<F>(n, a).unwrap();
        let t = n - n / a;
        assert_eq!((scheme.k_d(), guarantees(&scheme)), (a, (t, t + 1, n / a - a + 1, true)));
        assert!((0..n).all(|j| (scheme.b[(0, j)] == 0) == (j > 0 && j % a == 0)));
    }
    check::<Prime<7>>(6, 2);
    check::<Prime<11>>(10, 2);
    check::<Prime<13>>(12, 2);
    check::<Prime<13>>(12, 3);
    check::<crate::field::Gf256>(15, 3);
    let code = Code::new(Family::Cyclic, 15, 1, 0).unwrap();
    assert_eq!((code.k_d(), code.t(), code.r(), code.d()), (3, 10, 11, 3));
}

#[test]
fn reed_muller_2_4() {
    let code = Code::new(Family::ReedMuller, 16, 3, 3).unwrap();
    assert_eq!((code.k_d(), code.k_s(), guarantees(code.scheme())), (6, 5, (3, 4, 4, false)));
    for block in 0..6 {
        let sets = code.recovery_sets(block);
        assert_eq!((sets.len(), sets.iter().fold(0, |union, set| union | set)), (4, 0xffff));
        assert!(sets.iter().all(|&set| code.exposure_of(set).blocks == [block]));
    }
}
