//! What a code consists of, and how one is chosen.

use std::fmt;
use std::sync::{Arc, OnceLock};

use super::error::Error;
use super::families;
use super::parameters::{Family, Parameters};
use super::rotation::Rotation;
use super::scheme::{Built, Scheme, all_of, members};
use crate::field::Kernel;

/// A t-collusion secure code over GF(2^8): the matrices G = (G_D; G_S) and B, with G·Bᵀ = (I; 0).
///
/// Cloning is cheap.
#[derive(Clone)]
pub struct Code(pub(super) Arc<Definition>);

pub(super) struct Definition {
    pub(super) family: Family,
    pub(super) scheme: Scheme,
    pub(super) t: usize,
    pub(super) r: usize,
    pub(super) d: usize,
    pub(super) rotation: Rotation,
    pub(super) recovery_sets: Vec<Vec<u64>>,
    pub(super) encoder: OnceLock<Kernel>,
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

    pub(super) fn assemble(
        family: Family,
        scheme: Scheme,
        t: usize,
        d: usize,
        rotation: Rotation,
    ) -> Self {
        let r = scheme.r();
        let recovery_sets = rotation.recovery_sets(&scheme);
        let encoder = OnceLock::new();
        Self(Arc::new(Definition { family, scheme, t, r, d, rotation, recovery_sets, encoder }))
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

    pub(super) fn scheme(&self) -> &Scheme {
        &self.0.scheme
    }

    /// Maps k_D data blocks, then k_S random blocks, to the n shares by column.
    pub(crate) fn encoder(&self) -> &Kernel {
        self.0.encoder.get_or_init(|| Kernel::new(&self.scheme().g.transpose()))
    }

    /// The column that the node in `slot` holds of a stripe with this `turn`. Both are below n.
    pub(crate) fn column(&self, slot: usize, turn: usize) -> usize {
        match self.0.rotation {
            Rotation::Shift => (slot + turn) % self.n(),
            Rotation::Xor => slot ^ turn,
        }
    }

    /// The inverse of [`Self::column`].
    pub(crate) fn slot(&self, column: usize, turn: usize) -> usize {
        match self.0.rotation {
            Rotation::Shift => (column + self.n() - turn) % self.n(),
            Rotation::Xor => column ^ turn,
        }
    }

    /// The columns that a set of slots holds at `turn`.
    pub(crate) fn columns(&self, slots: u64, turn: usize) -> u64 {
        members(slots & all_of(self.n())).fold(0, |set, slot| set | 1 << self.column(slot, turn))
    }

    /// Whether these nodes give all data blocks at every turn.
    pub(crate) fn decodes(&self, slots: u64) -> bool {
        let present = (slots & all_of(self.n())).count_ones() as usize;
        // The audited t and d settle most sets, and all sets of an MDS code.
        if present + self.d() > self.n() {
            return true;
        }
        present >= self.k_d() + self.t()
            && (0..self.n()).all(|turn| self.revealed(self.columns(slots, turn)) == self.k_d())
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
        let Definition { family, t, r, d, .. } = &*self.0;
        let n = self.n();
        let k_d = self.k_d();
        let k_s = self.k_s();
        write!(formatter, "Code({family}, n={n}, k_d={k_d}, k_s={k_s}, t={t}, r={r}, d={d})")
    }
}
