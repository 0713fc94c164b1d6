//! Every layout that a family offers.

use super::*;

/// All 43,680 triples (n, t, k_D) with `SECFS_FULL=1`; otherwise those with n ≤ 10 and every 97th.
fn triples() -> Vec<(usize, usize, usize)> {
    let all: Vec<_> = NODES
        .flat_map(|n| (1..n).flat_map(move |t| (1..=n - t).map(move |k_d| (n, t, k_d))))
        .collect();
    assert_eq!(all.len(), 43_680);
    let chosen = |&(index, (n, _, _)): &(usize, _)| full_size() || n <= 10 || index % 97 == 0;
    all.into_iter().enumerate().filter(chosen).map(|(_, triple)| triple).collect()
}

fn audit_triples(family: Family, r: fn(usize, usize, usize) -> usize, balanced: bool) {
    for (n, t, k_d) in triples() {
        let code = Code::new(family, n, t, n - t - k_d).unwrap();
        let audit = code.audit().unwrap();
        let expected = (k_d, t, r(n, t, k_d), n - t - k_d + 1);
        assert_eq!((code.k_d(), audit.t, audit.r, audit.d), expected);
        assert_eq!((audit.t_proof, audit.d_proof), (Proof::Cauchy, Proof::Cauchy), "{code:?}");
        let total = k_d * audit.r;
        let even =
            audit.column_weights.iter().all(|&it| it == total / n || it == total.div_ceil(n));
        assert!(even == audit.balanced && (even || !balanced), "{code:?}");
    }
}

#[test]
fn grs_is_balanced_with_the_least_r() {
    audit_triples(Family::Grs, |_, t, _| t + 1, true);
}

#[test]
fn grs_anchored_has_the_least_r() {
    audit_triples(Family::GrsAnchored, |_, t, _| t + 1, false);
}

#[test]
fn grs_wide_is_balanced() {
    audit_triples(Family::GrsWide, |n, _, k_d| n - k_d + 1, true);
}

#[test]
fn every_reed_muller_and_cyclic_code_passes_its_audit() {
    for (m, v) in (1..=6).flat_map(|m| (1..=m).map(move |v| (m, v))) {
        let code = Code::new(Family::ReedMuller, 1 << m, (1 << v) - 1, (1 << (m - v)) - 1).unwrap();
        assert_eq!(code.audit().map(|audit| audit.r), Ok(1 << v));
        assert!((0..code.k_d()).all(|block| code.recovery_sets(block).len() == code.d()));
    }
    let cyclic = NODES
        .filter_map(|n| Code::find(Family::Cyclic, Parameters { n, secrecy: 1, tolerate: 0 }, 0));
    let audits = cyclic.map(|code| code.audit().map(|audit| (code.n(), audit.t, audit.d)).unwrap());
    assert_eq!(audits.collect::<Vec<_>>(), [(15, 10, 3), (51, 34, 15)]);
}

#[test]
fn a_family_takes_its_largest_code_that_suffices() {
    let gives = |n, secrecy, tolerate| {
        let code = Code::new(Family::ReedMuller, n, secrecy, tolerate).unwrap();
        (code.k_d(), code.t(), code.d())
    };
    assert_eq!(
        [gives(16, 1, 1), gives(16, 1, 4), gives(16, 4, 0)],
        [(6, 3, 4), (4, 1, 8), (4, 7, 2)]
    );
    assert_eq!(gives(32, 1, 1), (10, 3, 8));
}

#[test]
fn random_codes_give_what_was_asked_and_follow_the_seed() {
    let mut layouts = vec![(2, 1, 0), (3, 1, 0), (6, 1, 1), (8, 2, 1), (24, 3, 3), (64, 2, 4)];
    if full_size() {
        layouts
            .extend((1..=7).flat_map(|t| [(48, t, 6 - t.min(6)), (64, t, 8 - t), (64, t, 11 - t)]));
    }
    for (n, secrecy, tolerate) in layouts {
        let code = Code::new(Family::Random, n, secrecy, tolerate).unwrap();
        let audit = code.audit().unwrap();
        assert!(audit.t >= secrecy && audit.d > tolerate && audit.r <= code.k_s() + 1, "{code:?}");
        assert!(code.scheme().g.is_binary() && code.scheme().b.is_binary());
    }
    let seeded = |seed| Code::with_seed(Family::Random, 16, 2, 2, seed).unwrap();
    assert!(seeded(1) == seeded(1) && seeded(1) != seeded(2));
}

#[test]
fn a_refusal_lists_parameters_that_work() {
    let huge = usize::MAX;
    for &family in Family::ALL {
        for (n, t, f) in [(6, 3, 3), (6, 0, 1), (1, 1, 0), (0, 0, 0), (65, 1, 1), (9, huge, huge)] {
            let Err(Error::NoSuchCode { nearby, .. }) = Code::new(family, n, t, f) else {
                panic!("{family} has a code for {n}, {t}, {f}");
            };
            assert!(!nearby.is_empty(), "{family} {n} {t} {f}");
            assert!(
                nearby.into_iter().all(|parameters| Code::find(family, parameters, 0).is_some())
            );
        }
    }
    let message = Code::new(Family::ReedMuller, 6, 1, 1).unwrap_err().to_string();
    assert!(message.ends_with(
        "\n  4 nodes with --secrecy 1 --tolerate 1\n  8 nodes with --secrecy 1 --tolerate 1"
    ));
}

#[test]
fn names_round_trip() {
    assert!(Family::ALL.iter().all(|&family| family.to_string().parse() == Ok(family)));
    assert!(
        "rs\n"
            .parse::<Family>()
            .unwrap_err()
            .to_string()
            .contains("'rs\\x0a'; choose one of grs, ")
    );
}

/// Users of the library keep only the arguments, so the matrices for them must never change.
#[test]
fn the_same_arguments_give_the_same_code_in_every_release() {
    let bytes = small_codes().into_iter().flat_map(|code| code.to_bytes());
    let fnv = bytes.fold(0xcbf2_9ce4_8422_2325_u64, |hash, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    });
    assert_eq!(fnv, 15_895_845_677_429_705_593);
}
