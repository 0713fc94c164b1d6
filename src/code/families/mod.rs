//! The constructions, and the choice of a family's best code for what the user asked.

pub mod grs;
pub mod random;
pub mod reed_muller;

use std::fmt;
use std::str::FromStr;

use super::scheme::Scheme;
use super::{Error, NODES, Parameters};

/// A way to construct a code. All families give the same type, [`Code`](super::Code).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Family {
    /// `grs`: optimal in space, r = t + 1 and balanced, for any parameters.
    #[default]
    Grs,
    /// `grs-anchored`: as `grs`, but the recovery sets of a stripe have t nodes in common.
    GrsAnchored,
    /// `grs-wide`: the paper's Construction 1, with r = n − k_D + 1.
    GrsWide,
    /// `cyclic`: the paper's Construction 2, for 15 or 51 nodes.
    Cyclic,
    /// `reed-muller`: XOR only, for n a power of two, with disjoint recovery sets for each block.
    ReedMuller,
    /// `random`: XOR only, found by a seeded search.
    Random,
}

impl Family {
    /// Every family, the default first.
    pub const ALL: &'static [Self] = &[
        Self::Grs,
        Self::GrsAnchored,
        Self::GrsWide,
        Self::Cyclic,
        Self::ReedMuller,
        Self::Random,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Grs => "grs",
            Self::GrsAnchored => "grs-anchored",
            Self::GrsWide => "grs-wide",
            Self::Cyclic => "cyclic",
            Self::ReedMuller => "reed-muller",
            Self::Random => "random",
        }
    }
}

impl fmt::Display for Family {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

impl FromStr for Family {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let found = Self::ALL.iter().find(|family| family.name() == name);
        found.copied().ok_or_else(|| Error::UnknownFamily(name.to_owned()))
    }
}

/// Matrices, and what their family claims for them.
pub struct Built {
    pub scheme: Scheme,
    pub t: usize,
    pub d: usize,
}

/// The family's code with the largest k_D that gives at least what is asked. The seed and the
/// budgets are for the search of `random`.
pub fn build(family: Family, asked: Parameters, seed: u64, budgets: &[u64]) -> Option<Built> {
    let Parameters { n, secrecy, tolerate } = asked;
    let room = n.checked_sub(secrecy)?.checked_sub(tolerate)?;
    if !NODES.contains(&n) || secrecy == 0 || room == 0 {
        return None;
    }
    let optimal = |scheme: Scheme| Built { t: scheme.k_s(), d: n - scheme.g.height() + 1, scheme };
    let suffices = |built: &Built| built.t >= secrecy && built.d > tolerate;
    match family {
        Family::Grs => grs::balanced(n, secrecy, room).map(optimal),
        Family::GrsAnchored => grs::anchored(n, secrecy, room).map(optimal),
        Family::GrsWide => grs::wide(n, secrecy, room).map(optimal),
        Family::Cyclic => {
            (2..n).rev().filter_map(|a| grs::cyclic(n, a)).map(optimal).find(suffices)
        }
        // Of two orders with the same k_D the lower comes last and wins: its reads are cheaper.
        Family::ReedMuller if n.is_power_of_two() => (1..=n.ilog2())
            .rev()
            .filter_map(|v| {
                Some(Built { scheme: reed_muller::scheme(n, v)?, t: (1 << v) - 1, d: n >> v })
            })
            .filter(suffices)
            .max_by_key(|built| built.scheme.k_d()),
        Family::ReedMuller => None,
        Family::Random => random::search(n, secrecy, tolerate + 1, seed, budgets),
    }
}

/// Parameters close to `asked` for which the family has a code: weaker ones on the same nodes, then
/// the same on other numbers of nodes.
pub fn nearby(family: Family, asked: Parameters, seed: u64) -> Vec<Parameters> {
    let works = |&parameters: &Parameters| build(family, parameters, seed, random::BRIEF).is_some();
    let (fewest, most) = NODES.into_inner();
    let n = asked.n.clamp(fewest, most);
    let secrecy = asked.secrecy.clamp(1, most - 1);
    let tolerate = asked.tolerate.min(most - 2);
    let with = |n, secrecy, tolerate| Parameters { n, secrecy, tolerate };
    let weaker = |n| {
        let steps = 0..=secrecy.max(tolerate);
        let less =
            |step| with(n, secrecy.saturating_sub(step).max(1), tolerate.saturating_sub(step));
        steps.map(less).find(works)
    };
    let mut found = Vec::new();
    found.extend((0..=tolerate).rev().map(|tolerate| with(n, secrecy, tolerate)).find(works));
    found.extend((1..=secrecy).rev().map(|secrecy| with(n, secrecy, tolerate)).find(works));
    if found.is_empty() {
        found.extend(weaker(n));
    }
    if !found.contains(&with(n, secrecy, tolerate)) {
        found.extend((fewest..n).rev().map(|n| with(n, secrecy, tolerate)).find(works));
        found.extend((n + 1..=most).map(|n| with(n, secrecy, tolerate)).find(works));
    }
    if found.is_empty() {
        let mut others: Vec<usize> = NODES.collect();
        others.sort_by_key(|other| other.abs_diff(n));
        found.extend(others.into_iter().find_map(weaker));
    }
    found.dedup();
    found
}
