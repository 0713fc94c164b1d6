//! Codes that share data among n nodes, so that any t of them learn nothing, any d − 1 may be lost,
//! and one block is read from only r.
//!
//! A stripe is k_D data blocks X and k_S fresh random blocks Z. Its n shares are (X, Z)·G, byte by
//! byte, in GF(2^8) modulo 0x11d. Row i of the access structure B combines shares into block i.
//!
//! ```
//! use secfs::code::{Code, Family};
//!
//! // Six nodes: any two learn nothing, and any two may be lost.
//! let code = Code::new(Family::Grs, 6, 2, 2)?;
//! assert_eq!((code.k_d(), code.r()), (2, 3));
//! assert!(code.audit()?.balanced);
//!
//! let shares = code.encode(&[b"attack ", b"at dawn"])?;
//! let mut left: Vec<_> = shares.iter().map(Some).collect();
//! (left[0], left[4]) = (None, None);
//! assert_eq!(code.decode(&left)?, [b"attack ", b"at dawn"]);
//! assert_eq!(code.repair(4, &left)?, shares[4]);
//! # Ok::<(), secfs::code::Error>(())
//! ```
//!
//! The same arguments always give the same code, so they are all that must be kept beside the
//! shares. This module is the arithmetic alone: the filesystem adds a tag to each share, and
//! rotates the shares over its nodes.

#![warn(missing_docs)]

mod audit;
mod binary;
pub mod bounds;
mod design;
mod distance;
mod error;
mod families;
mod recipe;
mod rotation;
mod scheme;
mod stored;
mod stripe;
#[cfg(test)]
mod tests;

use std::fmt;
use std::ops::RangeInclusive;
use std::sync::{Arc, OnceLock};

pub use audit::{Audit, Exposure, is_mds};
pub(crate) use design::Design;
pub use distance::Proof;
pub use error::{Error, Parameters};
pub use families::Family;
pub(crate) use recipe::Target;

use crate::field::Kernel;
use families::Built;
use rotation::Rotation;
use scheme::Scheme;

/// How many nodes a code can have. A set of them fits into a `u64`.
pub(crate) const NODES: RangeInclusive<usize> = 2..=64;

/// A t-collusion secure code over GF(2^8): the matrices G = (G_D; G_S) and B, with G·Bᵀ = (I; 0).
///
/// Cloning is cheap.
#[derive(Clone)]
pub struct Code(Arc<Inner>);

struct Inner {
    family: Family,
    scheme: Scheme,
    t: usize,
    r: usize,
    d: usize,
    rotation: Rotation,
    recovery_sets: Vec<Vec<u64>>,
    encoder: OnceLock<Kernel>,
}

impl Code {
    /// The family's code on `n` nodes with the most data blocks, such that at least `secrecy` nodes
    /// together learn nothing and at least `tolerate` may be lost.
    ///
    /// # Errors
    /// [`Error::NoSuchCode`], which lists similar parameters that work.
    pub fn new(family: Family, n: usize, secrecy: usize, tolerate: usize) -> Result<Self, Error> {
        Self::with_seed(family, n, secrecy, tolerate, 0)
    }

    /// As [`Code::new`], with a seed for the search of [`Family::Random`]; other families ignore it.
    /// The seed picks the matrices, which are public. It has no part in the randomness of shares.
    pub fn with_seed(
        family: Family,
        n: usize,
        secrecy: usize,
        tolerate: usize,
        seed: u64,
    ) -> Result<Self, Error> {
        let asked = Parameters { n, secrecy, tolerate };
        Self::find(family, asked, seed).ok_or_else(|| Error::NoSuchCode {
            family,
            asked,
            nearby: families::nearby(family, asked, seed),
        })
    }

    /// As [`Code::with_seed`], without the cost of looking for nearby parameters.
    pub(crate) fn find(family: Family, asked: Parameters, seed: u64) -> Option<Self> {
        let Built { scheme, t, d } =
            families::build(family, asked, seed, families::random::THOROUGH)?;
        let rotation = if family == Family::ReedMuller { Rotation::Xor } else { Rotation::Shift };
        Some(Self::assemble(family, scheme.thinned(), t, d, rotation))
    }

    fn assemble(family: Family, scheme: Scheme, t: usize, d: usize, rotation: Rotation) -> Self {
        let r = scheme.r();
        let recovery_sets = rotation.recovery_sets(&scheme);
        let encoder = OnceLock::new();
        Self(Arc::new(Inner { family, scheme, t, r, d, rotation, recovery_sets, encoder }))
    }

    /// The family that constructed it.
    pub fn family(&self) -> Family {
        self.0.family
    }

    /// The number of nodes, and of shares in a stripe.
    pub fn n(&self) -> usize {
        self.scheme().n()
    }

    /// The number of data blocks in a stripe.
    pub fn k_d(&self) -> usize {
        self.scheme().k_d()
    }

    /// The number of random blocks in a stripe.
    pub fn k_s(&self) -> usize {
        self.scheme().k_s()
    }

    /// Any t nodes together learn nothing about the data.
    pub fn t(&self) -> usize {
        self.0.t
    }

    /// One data block can be read from at most r nodes.
    pub fn r(&self) -> usize {
        self.0.r
    }

    /// Any d − 1 nodes may be lost.
    pub fn d(&self) -> usize {
        self.0.d
    }

    /// The rows of G: the k_D of G_D, then the k_S of G_S.
    pub fn generator(&self) -> Vec<Vec<u8>> {
        self.scheme().g.rows().map(<[u8]>::to_vec).collect()
    }

    /// The k_D rows of B.
    pub fn access_structure(&self) -> Vec<Vec<u8>> {
        self.scheme().b.rows().map(<[u8]>::to_vec).collect()
    }

    fn scheme(&self) -> &Scheme {
        &self.0.scheme
    }

    /// Maps k_D data blocks, then k_S random blocks, to the n shares by column.
    pub(crate) fn encoder(&self) -> &Kernel {
        self.0.encoder.get_or_init(|| Kernel::new(&self.scheme().g.transpose()))
    }

    /// Disjoint sets of columns, each of which gives `block`. The support of its row of B is first.
    pub(crate) fn recovery_sets(&self, block: usize) -> &[u64] {
        &self.0.recovery_sets[block]
    }
}

impl PartialEq for Code {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.to_bytes() == other.to_bytes()
    }
}

impl Eq for Code {}

impl fmt::Debug for Code {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Inner { family, t, r, d, .. } = &*self.0;
        let n = self.n();
        let k_d = self.k_d();
        let k_s = self.k_s();
        write!(formatter, "Code({family}, n={n}, k_d={k_d}, k_s={k_s}, t={t}, r={r}, d={d})")
    }
}
