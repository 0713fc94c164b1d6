//! The part of a layout that is no secret.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::ids::{LayoutId, NodeId, VolumeId};
use crate::code::Code;

/// Every header repeats it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Descriptor {
    pub volume: VolumeId,
    pub id: LayoutId,
    /// Counts the volume's layouts from 0.
    pub generation: u32,
    pub nodes: Vec<NodeId>,
    pub code: Vec<u8>,
}

impl Descriptor {
    /// The code, if it and the list of nodes make sense together.
    pub fn decode(&self) -> Option<Code> {
        let code = Code::from_bytes(&self.code).ok()?;
        let distinct = self.nodes.iter().collect::<BTreeSet<_>>().len();
        (code.n() == self.nodes.len() && code.n() == distinct).then_some(code)
    }
}
