//! The random coding argument as a search for a binary code.
//!
//! One attempt grows the dual of G_S, then the code, by random words that keep the distance. The
//! result depends on the parameters and the seed alone.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};

use crate::code::binary::{BinaryBasis, Exhausted, StepBudget};
use crate::code::bounds::{Inner, max_data_blocks};
use crate::code::scheme::{Built, Scheme, all_of};
use crate::field::{Gf256, Matrix};

/// Steps for a search in earnest. Settling t and d of the result is part of it, which bounds the audit.
pub const MOST_STEPS: u64 = 400_000_000;
/// Enough to tell quickly that some parameters work.
pub const BRIEF: &[u64] = &[8_000_000];
/// It begins with the brief search, so it finds a code wherever that does.
pub const THOROUGH: &[u64] = &[BRIEF[0], MOST_STEPS];

const ATTEMPTS: u32 = 256;
/// Growth stops when this many words in a row were too close to the code.
const PATIENCE: usize = 200;

/// The code with the most data blocks that was found in one round for each budget of steps.
pub fn search(n: usize, t: usize, d: usize, seed: u64, budgets: &[u64]) -> Option<Built> {
    if !is_conceivable(n, t, d) {
        return None;
    }
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut best: Option<Built> = None;
    for mut budget in budgets.iter().copied().map(StepBudget) {
        for _ in 0..ATTEMPTS {
            let to_beat = best.as_ref().map_or(0, |best| best.scheme.k_d());
            match attempt(n, t, d, to_beat, &mut random, &mut budget) {
                Ok(found) => best = found.or(best),
                Err(Exhausted) => break,
            }
        }
    }
    best
}

/// Whether the bounds leave room for a data block: k_D = dim C + dim C_S^⊥ − n.
pub fn is_conceivable(n: usize, t: usize, d: usize) -> bool {
    let dimension = |distance| {
        Inner::ALL
            .iter()
            .map(|&inner| max_data_blocks(inner, 2, n, 0, distance))
            .fold(n, usize::min)
    };
    dimension(d) + dimension(t + 1) > n
}

fn attempt(
    n: usize,
    t: usize,
    d: usize,
    to_beat: usize,
    random: &mut impl Rng,
    budget: &mut StepBudget,
) -> Result<Option<Built>, Exhausted> {
    let nothing = BinaryBasis::default();
    let h_s = grow(nothing.clone(), n, t + 1, random, budget);
    let secrecy_code = BinaryBasis::of(&h_s.to_matrix::<Gf256>(n).dual());
    budget.spend(n * n)?;
    if h_s.dimension() <= to_beat || secrecy_code.distance(&nothing, budget)? < d {
        return Ok(None);
    }
    let code = grow(secrecy_code.clone(), n, d, random, budget);
    if code.dimension() - secrecy_code.dimension() <= to_beat {
        return Ok(None);
    }
    let h: Matrix = code.to_matrix(n).dual();
    let t = h_s.distance(&nothing, budget)? - 1;
    let d = code.distance(&nothing, budget)?;
    // Keep only codes whose t and d are the whole truth: some t + 1 nodes do learn about the data,
    // and some d losses do destroy it.
    if h_s.distance(&BinaryBasis::of(&h), budget)? > t + 1
        || code.distance(&secrecy_code, budget)? > d
    {
        return Ok(None);
    }
    // Clearing H's pivot columns and reducing the rest gives B = (0 I B̃), so r ≤ k_S + 1.
    let (b, _) = h_s.to_matrix(n).modulo(&h).echelon();
    Ok(Scheme::from_checks(&h, b).map(|scheme| Built { scheme, t, d }))
}

/// Adds random words to `code` for as long as some keep its distance at `distance` or more. It uses
/// at most a third of the budget, so that enough is left to finish with what it has.
fn grow(
    mut code: BinaryBasis,
    n: usize,
    distance: usize,
    random: &mut impl Rng,
    budget: &mut StepBudget,
) -> BinaryBasis {
    let mut share = StepBudget(budget.0 / 3);
    budget.0 -= share.0;
    let mut misses = 0;
    while misses < PATIENCE {
        let word = random.next_u64() & all_of(n);
        match code.is_far(word, distance, &mut share) {
            Ok(true) => {
                code.insert(word);
                misses = 0;
            }
            Ok(false) => misses += 1,
            Err(Exhausted) => break,
        }
    }
    budget.0 += share.0;
    code
}
