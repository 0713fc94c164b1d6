//! What a code is asked for: its family, its nodes and its guarantees.

use std::fmt;
use std::ops::RangeInclusive;

/// What a code is asked to give.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Parameters {
    /// The number of nodes.
    pub n: usize,
    /// How many nodes together learn nothing.
    pub secrecy: usize,
    /// How many nodes may be lost.
    pub tolerate: usize,
}

impl fmt::Display for Parameters {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { n, secrecy, tolerate } = self;
        let nodes = if *n == 1 { "node" } else { "nodes" };
        write!(formatter, "{n} {nodes} with --secrecy {secrecy} --tolerate {tolerate}")
    }
}

/// How many nodes a code can have. A set of them fits into a `u64`.
pub(crate) const NODES: RangeInclusive<usize> = 2..=64;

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
