//! The random coding argument as a search for a binary code.
//!
//! One attempt grows the dual of G_S, then the code, by random words that keep the distance. The
//! result depends on the parameters and the seed alone, and a search with a smaller budget is the
//! beginning of one with a larger.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};

use super::Built;
use crate::code::binary::{Basis, Budget, Exhausted};
use crate::code::scheme::{Scheme, all_of};
use crate::field::{Gf256, Matrix};

/// Steps for a whole search. Settling t and d of the result is part of it, which bounds the audit.
pub const FULL_SEARCH: u64 = 400_000_000;
/// Steps for asking whether nearby parameters would work.
pub const BRIEF_SEARCH: u64 = 2_000_000;

const ATTEMPTS: u32 = 256;
/// Growth stops when this many words in a row were too close to the code.
const PATIENCE: usize = 200;

/// The code with the most data blocks that was found within the budget.
pub fn search(n: usize, t: usize, d: usize, seed: u64, mut budget: Budget) -> Option<Built> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut best: Option<Built> = None;
    for _ in 0..ATTEMPTS {
        let to_beat = best.as_ref().map_or(0, |best| best.scheme.k_d());
        match attempt(n, t, d, to_beat, &mut random, &mut budget) {
            Ok(found) => best = found.or(best),
            Err(Exhausted) => break,
        }
    }
    best
}

fn attempt(
    n: usize,
    t: usize,
    d: usize,
    to_beat: usize,
    random: &mut impl Rng,
    budget: &mut Budget,
) -> Result<Option<Built>, Exhausted> {
    let nothing = Basis::default();
    let h_s = grow(nothing.clone(), n, t + 1, random, budget)?;
    let secrecy_code = Basis::of(&h_s.to_matrix::<Gf256>(n).dual());
    budget.spend(n * n)?;
    if h_s.dimension() <= to_beat || secrecy_code.distance(&nothing, budget)? < d {
        return Ok(None);
    }
    let code = grow(secrecy_code.clone(), n, d, random, budget)?;
    if code.dimension() - secrecy_code.dimension() <= to_beat {
        return Ok(None);
    }
    let h: Matrix = code.to_matrix(n).dual();
    let t = h_s.distance(&nothing, budget)? - 1;
    let d = code.distance(&nothing, budget)?;
    // Keep only codes whose t and d are the whole truth: some t + 1 nodes do learn about the data,
    // and some d losses do destroy it.
    if h_s.distance(&Basis::of(&h), budget)? > t + 1 || code.distance(&secrecy_code, budget)? > d {
        return Ok(None);
    }
    // Clearing H's pivot columns and reducing the rest gives B = (0 I B̃), so r ≤ k_S + 1.
    let (b, _) = h_s.to_matrix(n).modulo(&h).echelon();
    Ok(Scheme::from_checks(&h, b).map(|scheme| Built { scheme, t, d }))
}

/// Adds random words to `code` for as long as some keep its distance at `distance` or more.
fn grow(
    mut code: Basis,
    n: usize,
    distance: usize,
    random: &mut impl Rng,
    budget: &mut Budget,
) -> Result<Basis, Exhausted> {
    let mut misses = 0;
    while misses < PATIENCE {
        let word = random.next_u64() & all_of(n);
        if code.is_far(word, distance, budget)? {
            code.insert(word);
            misses = 0;
        } else {
            misses += 1;
        }
    }
    Ok(code)
}
