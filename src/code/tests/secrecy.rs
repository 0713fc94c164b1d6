//! The definitions of secrecy and distance, checked without the audit.

use std::collections::HashMap;

use super::*;
use crate::code::families::grs;

#[test]
fn by_rank_any_t_nodes_learn_nothing_and_some_more_do() {
    for code in small_codes() {
        let learns = |set: u64| {
            let columns: Vec<usize> = members(set).collect();
            let rank = |matrix: &Matrix| matrix.select_columns(&columns).rank();
            let dimensions = rank(&code.scheme().g) - rank(&code.scheme().g_s());
            assert_eq!(code.exposure(&columns).unwrap().dimensions, dimensions);
            dimensions > 0
        };
        assert!(!subsets(code.n(), code.t()).any(learns), "{code:?}");
        assert!(subsets(code.n(), code.t() + 1).any(learns), "{code:?}");
    }
}

#[test]
fn any_d_minus_1_losses_decode_and_some_d_do_not() {
    for code in small_codes() {
        let blocks: Vec<Vec<u8>> = (0..code.k_d()).map(|block| vec![block as u8 + 1; 3]).collect();
        let shares = code.encode(&blocks).unwrap();
        let without = |lost: u64| -> Vec<_> {
            (0..code.n()).map(|node| (lost >> node & 1 == 0).then_some(&shares[node])).collect()
        };
        for lost in subsets(code.n(), code.d() - 1) {
            assert_eq!(code.decode(&without(lost)).unwrap(), blocks, "{code:?}");
            for node in members(lost) {
                assert_eq!(code.repair(node, &without(lost)).unwrap(), shares[node], "{code:?}");
            }
        }
        let fatal = |lost| code.decode(&without(lost)) == Err(Error::TooFewShares);
        assert!(subsets(code.n(), code.d()).any(fatal), "{code:?}");
    }
}

/// Whether what the nodes see has one distribution for all data, when both symbols of Z range over
/// `0..z_values`.
fn independent(scheme: &Scheme<Prime<7>>, nodes: u64, z_values: u8) -> bool {
    let seen = scheme.g.select_columns(&members(nodes).collect::<Vec<_>>());
    let pairs = |limit: u8| (0..limit * limit).map(move |both| [both / limit, both % limit]);
    let distribution = |x: [u8; 2]| {
        let mut counts: HashMap<Vec<u8>, usize> = HashMap::new();
        for z in pairs(z_values) {
            let shares = Matrix::new(1, 4, [x, z].concat()).times(&seen);
            *counts.entry(shares.entries().to_vec()).or_default() += 1;
        }
        counts
    };
    let first = distribution([0, 0]);
    pairs(7).all(|x| distribution(x) == first)
}

#[test]
fn by_enumeration_over_f7_two_nodes_are_independent_of_the_data() {
    let schemes = [
        example(&UNBALANCED),
        example(&BALANCED),
        grs::balanced(6, 2, 2),
        grs::anchored(6, 2, 2),
        grs::wide(6, 2, 2),
    ];
    for scheme in schemes.map(Option::unwrap).into_iter().flat_map(|it| [it.thinned(), it]) {
        assert!(subsets(6, 2).all(|nodes| independent(&scheme, nodes, 7)));
        assert!(subsets(6, 3).all(|nodes| !independent(&scheme, nodes, 7)));
        // The same test sees a fixed Z, and even one that only lacks a single value.
        assert!(subsets(6, 2).any(|nodes| !independent(&scheme, nodes, 1)));
        assert!(subsets(6, 2).any(|nodes| !independent(&scheme, nodes, 6)));
    }
}

#[test]
fn shares_of_constant_data_are_fresh_and_take_every_value() {
    for code in small_codes() {
        let blocks = vec![[0x41; 16384]; code.k_d()];
        let first = code.encode(&blocks).unwrap();
        let second = code.encode(&blocks).unwrap();
        for (one, other) in first.iter().zip(&second) {
            assert!(one != other && (0..=255).all(|value| one.contains(&value)), "{code:?}");
        }
    }
}
