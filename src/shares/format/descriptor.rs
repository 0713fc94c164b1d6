//! The part of a layout that is no secret.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::code::Design;
use crate::node::{LayoutId, NodeId, VolumeId};

/// Every header repeats it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Descriptor {
    pub volume: VolumeId,
    pub id: LayoutId,
    /// Counts the volume's layouts from 0.
    pub generation: u32,
    pub nodes: Vec<NodeId>,
    /// As [`Design::to_bytes`] gives it.
    pub code: Vec<u8>,
}

impl Descriptor {
    /// The design, if it and the list of nodes make sense together.
    pub fn decode(&self) -> Option<Design> {
        let design = Design::from_bytes(&self.code).ok()?;
        let distinct = self.nodes.iter().collect::<BTreeSet<_>>().len();
        (design.n() == self.nodes.len() && design.n() == distinct).then_some(design)
    }
}
