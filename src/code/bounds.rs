//! The paper's bounds on what any secure storage code can achieve.
//!
//! Fixing the shares of t nodes leaves a code of length n − t that still tells all data apart. So
//! every bound on ordinary codes, the [`Inner`] bound, limits d and k_D.
//!
//! ```
//! use secfs::code::bounds::{Inner, capacity, max_data_blocks, max_distance};
//!
//! // Six nodes, of which two learn nothing and two may be lost, hold at most two data blocks.
//! assert_eq!(max_data_blocks(Inner::Singleton, 256, 6, 2, 3), 2);
//! // XOR alone cannot do that.
//! assert_eq!(max_distance(Inner::Hamming, 2, 6, 2, 2), 2);
//! assert_eq!(capacity(2, 2), 0.5);
//! ```
//!
//! # Panics
//! Every function that takes an alphabet size `q` panics if it is below 2.

use std::fmt;

/// Rounding goes in the direction that keeps an upper bound true, also for perfect codes.
const SLACK: f64 = 1e-9;

/// A bound on the size of ordinary codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Inner {
    /// k ≤ n − d + 1.
    Singleton,
    /// The balls of radius ⌊(d − 1)/2⌋ round the words are disjoint.
    Hamming,
    /// The distance is at most the mean distance, here in every shortened code as well.
    Plotkin,
    /// n ≥ Σ ⌈d/qⁱ⌉ over i < k. It holds for linear codes only.
    Griesmer,
}

impl Inner {
    /// Every inner bound.
    pub const ALL: &'static [Self] =
        &[Self::Singleton, Self::Hamming, Self::Plotkin, Self::Griesmer];
}

impl fmt::Display for Inner {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&format!("{self:?}"))
    }
}

/// k_D/(k_D + t): the highest rate of any scheme with secrecy t. It leaves no room for losses.
pub fn capacity(k_d: usize, t: usize) -> f64 {
    if k_d == 0 { 0.0 } else { k_d as f64 / (k_d as f64 + t as f64) }
}

/// An upper bound on k_D for n nodes, secrecy t and distance d, over an alphabet of q symbols.
pub fn max_data_blocks(inner: Inner, q: usize, n: usize, t: usize, d: usize) -> usize {
    let length = n.saturating_sub(t);
    let d = d.max(1);
    let size = alphabet(q);
    if d > length {
        return 0;
    }
    let whole = |dimension: f64| (dimension + SLACK) as usize;
    match inner {
        Inner::Singleton => length - d + 1,
        Inner::Hamming => whole(length as f64 - log_ball(size, length, (d - 1) / 2)),
        Inner::Plotkin => (d..=length)
            .map(|kept| (kept, d as f64 * size - kept as f64 * (size - 1.0)))
            .take_while(|&(_, excess)| excess > 0.0)
            .map(|(kept, excess)| length - kept + whole((d as f64 * size / excess).log(size)))
            .fold(length, usize::min),
        Inner::Griesmer => std::iter::successors(Some(d), |term| Some(term.div_ceil(q)))
            .scan(length, |left, term| left.checked_sub(term).map(|rest| *left = rest))
            .count(),
    }
}

/// An upper bound on d for n nodes, secrecy t and k_D data blocks, or 0 if they do not fit at all.
pub fn max_distance(inner: Inner, q: usize, n: usize, t: usize, k_d: usize) -> usize {
    (1..=n.saturating_sub(t)).take_while(|&d| max_data_blocks(inner, q, n, t, d) >= k_d).count()
}

/// The q-ary entropy h_q(x), for 0 ≤ x ≤ 1.
pub fn entropy(q: usize, x: f64) -> f64 {
    let size = alphabet(q);
    let term = |p: f64| if p == 0.0 { 0.0 } else { -p * p.log(size) };
    term(x) + term(1.0 - x) + x * (size - 1.0).log(size)
}

/// 1 − h_q(δ) − h_q(τ), or 0 where that promises nothing: a rate that long random codes reach with
/// d = δ·n and t = τ·n.
pub fn random_coding_rate(q: usize, delta: f64, tau: f64) -> f64 {
    let peak = 1.0 - 1.0 / alphabet(q);
    (1.0 - entropy(q, delta.clamp(0.0, peak)) - entropy(q, tau.clamp(0.0, peak))).max(0.0)
}

/// The first MRRW bound on length n − t: a rate that no long code with d = δ·n and t = τ·n exceeds.
/// For q = 2 it is (1 − τ)·h₂(1/2 − √(x·(1 − x))) with x = δ/(1 − τ).
pub fn mrrw_rate(q: usize, delta: f64, tau: f64) -> f64 {
    let size = alphabet(q);
    let rest = 1.0 - tau.clamp(0.0, 1.0);
    let x = delta.max(0.0) / rest;
    if rest == 0.0 || x >= 1.0 - 1.0 / size {
        return 0.0;
    }
    rest * entropy(q, (((size - 1.0) * (1.0 - x)).sqrt() - x.sqrt()).powi(2) / size)
}

fn alphabet(q: usize) -> f64 {
    assert!(q >= 2, "an alphabet has at least two symbols");
    q as f64
}

/// log_q of the number of words within `radius`, which is below half the length, of one word.
fn log_ball(size: f64, length: usize, radius: usize) -> f64 {
    // The shells grow, so the sum is kept relative to the last and cannot overflow.
    let mut log_shell = 0.0;
    let mut relative_sum = 1.0;
    for weight in 1..=radius {
        let growth = (length - weight + 1) as f64 * (size - 1.0) / weight as f64;
        log_shell += growth.log(size);
        relative_sum = relative_sum / growth + 1.0;
    }
    log_shell + relative_sum.log(size)
}
