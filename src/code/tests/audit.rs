//! The audit against spoilt matrices, and its distances against plain enumeration.

use std::sync::Arc;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::code::binary::{BinaryBasis, StepBudget};
use crate::code::definition::Definition;
use crate::code::distance::{self, minimum_distance};
use crate::code::families::reed_muller;
use crate::code::scheme::weight;

fn with_entries(matrix: &Matrix, entry: impl Fn(usize, usize) -> Option<u8>) -> Matrix {
    Matrix::from_fn(matrix.height(), matrix.width(), |i, j| entry(i, j).unwrap_or(matrix[(i, j)]))
}

/// Why the audit rejects `code` once it has these matrices under its old claims.
fn flaw(code: &Code, g: Matrix, b: Matrix) -> String {
    let Definition { family, t, r, d, rotation, .. } = *code.0;
    let mut spoilt = Code::assemble(family, Scheme { g, b }, t, d, rotation);
    Arc::get_mut(&mut spoilt.0).unwrap().r = r;
    spoilt.audit().unwrap_err().to_string()
}

#[test]
fn each_spoilt_property_is_rejected() {
    // B leaves columns 4 to 7 unused, so G can be changed there without breaking G·Bᵀ.
    let code = Code::new(Family::GrsAnchored, 8, 2, 4).unwrap();
    let Scheme { g, b } = code.scheme().clone();
    let rejects = |g, b, reason: &str| {
        let flaw = flaw(&code, g, b);
        assert!(flaw.contains(reason), "{flaw}");
    };
    let unmasked = with_entries(&g, |i, j| (i >= 2 && j == 7).then_some(0));
    rejects(unmasked, b.clone(), "t = 2, but its matrices give 0");
    let same_mask = with_entries(&g, |i, j| (i >= 2 && j == 7).then(|| g[(i, 6)]));
    rejects(same_mask, b.clone(), "t = 2, but its matrices give 1");
    let thin_data = with_entries(&g, |i, j| (i == 0 && j >= 4).then_some(0));
    rejects(thin_data, b.clone(), "d = 5, but");
    rejects(with_entries(&g, |i, j| (i == 3).then(|| g[(2, j)])), b.clone(), "not independent");
    rejects(g.clone(), with_entries(&b, |i, j| (i + j == 0).then_some(0)), "does not recover");
    let check = g.dual();
    let heavy = with_entries(&b, |i, j| (i == 0).then(|| b[(0, j)] ^ check[(0, j)]));
    rejects(g.clone(), heavy, "r = 3, but");
    assert!(flaw(&Code::new(Family::Grs, 8, 2, 4).unwrap(), g, b).contains("not balanced"));
}

#[test]
fn overstated_claims_are_rejected_for_every_family() {
    for code in small_codes() {
        assert_eq!(code.audit().map(|it| (it.t, it.r, it.d)), Ok((code.t(), code.r(), code.d())));
        for (t, d) in [(code.t() + 1, code.d()), (code.t(), code.d() + 1)] {
            let boast = Code::assemble(code.family(), code.scheme().clone(), t, d, code.0.rotation);
            assert!(matches!(boast.audit(), Err(Error::AuditFailed(_))), "{boast:?}");
        }
    }
}

#[test]
fn one_changed_entry_voids_a_certificate() {
    for (family, proof) in [(Family::Grs, Proof::Cauchy), (Family::ReedMuller, Proof::ReedMuller)] {
        let g = Code::new(family, 16, 3, 3).unwrap().scheme().g.clone();
        assert_eq!(minimum_distance(&g), Ok((4, proof)));
        let changed = with_entries(&g, |i, j| (i == 1 && j == 15).then(|| g[(i, j)] ^ 1));
        assert_eq!(minimum_distance(&changed).unwrap().1, Proof::Enumeration);
    }
}

#[test]
fn a_large_code_without_a_certificate_is_undecided_and_not_passed() {
    let code = Code::new(Family::GrsAnchored, 64, 21, 21).unwrap();
    let g = &code.scheme().g;
    let changed = with_entries(g, |i, j| (i == 30 && j == 63).then(|| g[(i, j)] ^ 1));
    assert_eq!(flaw(&code, changed, code.scheme().b.clone()), Error::Undecided.to_string());
}

/// Compares with the lightest of all words, for random generators. Returns the proofs that occurred.
fn distances_are_exact<F: Field>(longest: usize, tallest: usize) -> Vec<Proof> {
    let mut random = StdRng::seed_from_u64(1);
    let mut proofs = Vec::new();
    for _ in 0..1500 {
        let k = random.random_range(1..=tallest);
        let n = random.random_range(2..=longest);
        let g = Matrix::<F>::from_fn(k, n, |_, _| random.random_range(0..F::ORDER) as u8);
        let digit =
            |number: usize, place: usize| (number / F::ORDER.pow(place as u32) % F::ORDER) as u8;
        let words = Matrix::from_fn(F::ORDER.pow(k as u32), k, digit).times(&g);
        let Some(lightest) = words.rows().map(weight).filter(|&it| it > 0).min() else { continue };
        let (distance, proof) = minimum_distance(&g).unwrap();
        assert_eq!(distance, lightest, "{g:?}");
        assert_eq!(distance::is_mds(&g), Ok(lightest + g.rank() == n + 1), "{g:?}");
        proofs.push(proof);
    }
    proofs
}

#[test]
fn every_kind_of_proof_agrees_with_listing_all_words() {
    let proofs = distances_are_exact::<Prime<11>>(7, 3);
    assert!(proofs.contains(&Proof::Cauchy) && proofs.contains(&Proof::Enumeration));
    distances_are_exact::<Prime<2>>(24, 8);
    for (n, v) in [(8, 1), (16, 1), (16, 2), (32, 2), (32, 3), (64, 1), (64, 4)] {
        let g: Matrix = reed_muller::generator(n, 0..v + 1);
        let listed = BinaryBasis::of(&g)
            .distance(&BinaryBasis::default(), &mut StepBudget(u64::MAX))
            .unwrap();
        assert_eq!(minimum_distance(&g), Ok((listed, Proof::ReedMuller)));
    }
}

#[test]
fn the_public_tests_refuse_odd_shapes() {
    let code = Code::new(Family::Grs, 6, 2, 2).unwrap();
    let odd: [&[&[u8]]; 4] = [&[], &[&[]], &[&[1, 2], &[1]], &[&[0; 6]]];
    for rows in odd {
        assert!(
            matches!(is_mds(rows), Err(Error::Malformed(_))) && !code.is_access_structure(rows)
        );
    }
    assert!(!code.is_access_structure(&code.access_structure()[..1]));
}
