//! Which faults the volume must survive.
//!
//! A node is *tainted* from its first fault until the volume has been healed, since it may have
//! missed writes. While at most d − 1 are, nothing may fail. More may be, if nothing is destroyed:
//! then errors are allowed, and all must be there again when the faults are lifted.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use crate::code::{Code, Design, Family};

pub static CODES: LazyLock<Vec<Design>> = LazyLock::new(|| {
    let layouts = [
        (Family::Grs, 2, 1, 0),
        (Family::Grs, 3, 1, 1),
        (Family::GrsAnchored, 3, 1, 1),
        (Family::Grs, 4, 1, 1),
        (Family::Grs, 4, 1, 2),
        (Family::ReedMuller, 4, 1, 1),
        (Family::GrsWide, 5, 2, 1),
        (Family::Grs, 5, 1, 2),
        (Family::Grs, 5, 1, 3),
        (Family::Random, 6, 1, 1),
        (Family::Grs, 6, 2, 2),
        (Family::ReedMuller, 8, 1, 3),
        (Family::Cyclic, 15, 10, 2),
    ];
    let codes = layouts.map(|(family, n, t, tolerate)| Code::new(family, n, t, tolerate).unwrap());
    // Which of those codes, whether compact, and whether with a passphrase.
    let ciphers =
        [(1, true, false), (7, true, true), (10, true, false), (11, true, false), (3, false, true)];
    let design = |(index, compact, passphrase): (usize, _, _)| Design {
        code: codes[index].clone(),
        compact,
        passphrase,
    };
    codes.iter().cloned().map(Design::from).chain(ciphers.map(design)).collect()
});

#[derive(Default)]
pub struct Budget {
    /// Two from the start of a reshape until the volume is healed.
    pub codes: Vec<Design>,
    pub tainted: BTreeSet<usize>,
    /// Tainted nodes that have lost something.
    pub damaged: BTreeSet<usize>,
    /// Tainted nodes that something else has filled. While one is full, new data is refused.
    pub filled: BTreeSet<usize>,
    /// What a scrub could not read counts as damage until a repair.
    pub scrub_met_faults: bool,
}

impl Budget {
    pub fn tolerance(&self) -> usize {
        self.codes.iter().map(|code| code.d() - 1).min().unwrap()
    }

    pub fn must_read(&self) -> bool {
        self.tainted.len() <= self.tolerance()
    }

    pub fn must_write(&self) -> bool {
        self.must_read() && self.leaves_majority(self.tainted.len())
    }

    pub fn leaves_majority(&self, lost: usize) -> bool {
        self.codes.iter().all(|code| 2 * lost < code.n())
    }

    pub fn may_be_damaged(&self, place: usize) -> bool {
        // Nodes that a reshape is leaving are not rebuilt, and writing needs most of them.
        let can_be_rebuilt = self.codes.len() == 1 || self.leaves_majority(self.damaged.len() + 1);
        self.has_room_for(place) && can_be_rebuilt
    }

    pub fn has_room_for(&self, place: usize) -> bool {
        self.tainted.len() + usize::from(!self.tainted.contains(&place)) <= self.tolerance()
    }
}
