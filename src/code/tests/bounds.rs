use super::*;
use crate::code::bounds::{self, *};

#[test]
fn points_a_to_d_of_the_figure() {
    let close = |a: f64, b: f64| assert!((a - b).abs() < 1e-6, "{a} is not {b}");
    close(mrrw_rate(2, 0.0, 0.01), 0.99);
    close(random_coding_rate(2, 0.0, 0.01), 0.919_206_9);
    assert!(mrrw_rate(2, 0.494, 0.01) > 0.0 && mrrw_rate(2, 0.495, 0.01) == 0.0);
    assert!(random_coding_rate(2, 0.334, 0.01) > 0.0 && random_coding_rate(2, 0.335, 0.01) == 0.0);
    let x: f64 = 0.2 / 0.99;
    close(mrrw_rate(2, 0.2, 0.01), 0.99 * entropy(2, 0.5 - (x * (1.0 - x)).sqrt()));
}

#[test]
fn what_exists_never_beats_what_is_possible() {
    for q in [2, 3, 256] {
        for (delta, tau) in (0..=50).flat_map(|i| (0..=50).map(move |j| (i, j))) {
            let delta = f64::from(delta) / 50.0;
            let tau = f64::from(tau) / 50.0;
            assert!(random_coding_rate(q, delta, tau) <= mrrw_rate(q, delta, tau) + 1e-12);
        }
    }
    for code in small_codes() {
        let q = if code.scheme().g.is_binary() { 2 } else { 256 };
        for &inner in bounds::Inner::ALL {
            assert!(code.k_d() <= max_data_blocks(inner, q, code.n(), code.t(), code.d()));
            assert!(code.d() <= max_distance(inner, q, code.n(), code.t(), code.k_d()));
        }
        assert!(code.k_d() as f64 / code.n() as f64 <= capacity(code.k_d(), code.t()));
    }
}

#[test]
fn famous_codes_meet_their_inner_bounds() {
    use bounds::Inner::*;
    let tight = [
        (Singleton, 256, [14, 10, 5]),
        (Hamming, 2, [7, 4, 3]),
        (Hamming, 2, [23, 12, 7]),
        (Hamming, 3, [11, 6, 5]),
        (Hamming, 256, [257, 255, 3]),
        (Plotkin, 2, [15, 4, 8]),
        (Plotkin, 2, [32, 6, 16]),
        (Griesmer, 2, [31, 5, 16]),
        (Griesmer, 3, [12, 6, 6]),
    ];
    for (inner, q, [length, k, d]) in tight {
        assert_eq!(max_data_blocks(inner, q, length + 3, 3, d), k, "{inner} {length}");
        assert!(max_data_blocks(inner, q, length + 3, 4, d) < k, "{inner} {length}");
        assert_eq!(max_data_blocks(inner, q, 5, 9, d), 0);
    }
    // The paper's remark on R(2,4): length 13 allows d = 4 even for eight blocks, and no more.
    assert_eq!(max_distance(Hamming, 2, 16, 3, 8), 4);
}
