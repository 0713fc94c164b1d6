//! The facts that `plan` prints. These types are its JSON.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use serde::Serialize;

use crate::code::bounds::{self, Inner};
use crate::code::{Code, Design, Error, Family, Parameters, is_mds};

#[derive(Serialize)]
pub struct Comparison {
    pub n: usize,
    pub secrecy: usize,
    pub tolerate: usize,
    /// Each family's best code that gives at least what was asked.
    pub codes: Vec<CandidateCode>,
    /// The families that have none.
    pub unfit: Vec<&'static str>,
    /// Codes on the same nodes with other guarantees.
    pub alternatives: Vec<CandidateCode>,
    pub compact: Compact,
    pub baselines: [Baseline; 2],
    /// For bytes, then for bits.
    pub bounds: [Limits; 2],
    pub recommendation: CandidateCode,
}

#[derive(Clone, PartialEq, Serialize)]
pub struct CandidateCode {
    pub family: &'static str,
    pub k_d: usize,
    pub t: usize,
    pub tolerate: usize,
    pub r: usize,
    /// The part of the space that holds data.
    pub rate: f64,
    pub capacity: f64,
    pub balanced: bool,
    pub mds_subcode: bool,
    pub valid_access_structure: bool,
    /// The most data blocks that a linear code over its alphabet can have with its t and d.
    pub k_d_bound: usize,
    pub command: String,
}

/// The same guarantees in less space, with secrecy that rests on AES.
#[derive(Serialize)]
pub struct Compact {
    pub k: usize,
    pub t: usize,
    pub tolerate: usize,
    pub r: usize,
    pub rate: f64,
    pub command: String,
}

/// What one would use without secfs.
#[derive(Serialize)]
pub struct Baseline {
    pub name: &'static str,
    pub t: usize,
    pub tolerate: usize,
    pub r: usize,
    pub rate: f64,
}

#[derive(Serialize)]
pub struct Limits {
    pub q: usize,
    /// By inner bound, the most data blocks for the secrecy and tolerance that were asked.
    pub k_d: BTreeMap<String, usize>,
    /// By inner bound, the largest distance for that secrecy and the recommended k_D.
    pub d: BTreeMap<String, usize>,
    /// This and the next hold for long codes with the same t/n and d/n, not for this n.
    pub random_coding_rate: f64,
    pub mrrw_rate: f64,
}

impl Comparison {
    pub fn new(asked: Parameters) -> Result<Self, Error> {
        let Parameters { n, secrecy, tolerate } = asked;
        // Whatever any family can give, this one can: its refusal is the answer for all.
        let usual = Code::new(Family::default(), n, secrecy, tolerate)?;
        let mut recommendation = CandidateCode::new(&usual, asked)?;
        let stripes = Design { compact: true, ..usual.into() }.stripes();
        let compact = Compact {
            k: stripes.k_d(),
            t: recommendation.t,
            tolerate: recommendation.tolerate,
            r: stripes.r(),
            rate: stripes.k_d() as f64 / n as f64,
            command: recommendation.command.replacen("init", "init --compact", 1),
        };
        let mut codes = Vec::new();
        let mut unfit = Vec::new();
        for &family in Family::ALL {
            match Code::find(family, asked, 0) {
                Some(code) => codes.push(CandidateCode::new(&code, asked)?),
                None => unfit.push(family.name()),
            }
        }
        let merit = |code: &CandidateCode| (code.k_d, Reverse(code.r), code.balanced);
        for code in &codes {
            if merit(code) > merit(&recommendation) {
                recommendation = code.clone();
            }
        }
        let alternatives = alternatives(asked, &codes)?;
        let baselines = [
            Baseline {
                name: "shamir",
                t: secrecy,
                tolerate: n - secrecy - 1,
                r: secrecy + 1,
                rate: 1.0 / n as f64,
            },
            Baseline {
                name: "replication",
                t: 0,
                tolerate,
                r: 1,
                rate: 1.0 / (tolerate + 1) as f64,
            },
        ];
        let bounds = [256, 2].map(|q| Limits::new(q, asked, recommendation.k_d));
        Ok(Self {
            n,
            secrecy,
            tolerate,
            codes,
            unfit,
            alternatives,
            compact,
            baselines,
            bounds,
            recommendation,
        })
    }
}

/// `grs` one step away in each direction, and every code of the families that have only a few.
fn alternatives(asked: Parameters, shown: &[CandidateCode]) -> Result<Vec<CandidateCode>, Error> {
    let Parameters { n, secrecy, tolerate } = asked;
    let mut wishes =
        vec![(Family::Grs, secrecy - 1, tolerate), (Family::Grs, secrecy + 1, tolerate)];
    wishes.extend(tolerate.checked_sub(1).map(|fewer| (Family::Grs, secrecy, fewer)));
    wishes.extend([(Family::Grs, secrecy, tolerate + 1), (Family::Cyclic, 1, 0)]);
    wishes.extend((1..=n.ilog2()).map(|v| (Family::ReedMuller, (1 << v) - 1, (n >> v) - 1)));
    let mut found = Vec::new();
    for (family, secrecy, tolerate) in wishes {
        let wish = Parameters { n, secrecy, tolerate };
        found.extend(
            Code::find(family, wish, 0).map(|code| CandidateCode::new(&code, wish)).transpose()?,
        );
    }
    found.retain(|new| {
        !shown.iter().any(|old| (old.family, old.t, old.k_d) == (new.family, new.t, new.k_d))
    });
    Ok(found)
}

impl CandidateCode {
    fn new(code: &Code, asked: Parameters) -> Result<Self, Error> {
        let family = code.family();
        let n = code.n();
        let k_d = code.k_d();
        let audit = code.audit()?;
        let q = if matches!(family, Family::ReedMuller | Family::Random) { 2 } else { 256 };
        let limit = |&inner| bounds::max_data_blocks(inner, q, n, audit.t, audit.d);
        let directories: Vec<String> = (1..=n).map(|node| format!("DIR{node}")).collect();
        Ok(Self {
            family: family.name(),
            k_d,
            t: audit.t,
            tolerate: audit.d - 1,
            r: audit.r,
            rate: k_d as f64 / n as f64,
            capacity: bounds::capacity(k_d, audit.t),
            balanced: audit.balanced,
            mds_subcode: is_mds(&code.generator()[k_d..])?,
            valid_access_structure: code.is_access_structure(&code.access_structure()),
            k_d_bound: Inner::ALL.iter().map(limit).fold(n, usize::min),
            command: format!(
                "secfs init --code {family} --secrecy {} --tolerate {} {}",
                asked.secrecy,
                asked.tolerate,
                directories.join(" ")
            ),
        })
    }
}

impl Limits {
    fn new(q: usize, Parameters { n, secrecy, tolerate }: Parameters, k_d: usize) -> Self {
        let each = |bound: fn(Inner, usize, usize, usize, usize) -> usize, given| {
            let entry = |&inner: &Inner| {
                (inner.to_string().to_lowercase(), bound(inner, q, n, secrecy, given))
            };
            Inner::ALL.iter().map(entry).collect()
        };
        let delta = (tolerate + 1) as f64 / n as f64;
        let tau = secrecy as f64 / n as f64;
        Self {
            q,
            k_d: each(bounds::max_data_blocks, tolerate + 1),
            d: each(bounds::max_distance, k_d),
            random_coding_rate: bounds::random_coding_rate(q, delta, tau),
            mrrw_rate: bounds::mrrw_rate(q, delta, tau),
        }
    }
}
