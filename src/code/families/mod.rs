//! The constructions, and the choice of a family's best code for what the user asked.

pub mod grs;
pub mod random;
pub mod reed_muller;

use std::str::FromStr;

use super::error::Error;
use super::parameters::{Family, NODES, Parameters};
use super::scheme::{Built, Scheme};

impl FromStr for Family {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let found = Self::ALL.iter().find(|family| family.name() == name);
        found.copied().ok_or_else(|| Error::UnknownFamily(name.to_owned()))
    }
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
