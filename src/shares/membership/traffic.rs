//! How much room a node has, how fast it is, and what is on its way to it.

use std::time::Duration;

use super::pace::Pace;
use crate::node::{Capacity, NodeId, ObjectId};

/// Asking for the free space costs as much as a write of this size.
const SMALL_BYTES: u64 = 64 << 10;
/// With so much free, a small write is merely subtracted.
const PLENTY_BYTES: u64 = 256 << 20;

#[derive(Default)]
pub struct Traffic {
    pub capacity: Option<Capacity>,
    pub pace: Pace,
    /// The size of the files that are on their way to it.
    pub uploading_bytes: u64,
    /// A probe is under way, or has failed since the last survey.
    is_probing: bool,
    /// Objects that it stored, as these nodes, after the writer had given up waiting.
    pub late_uploads: Vec<(NodeId, ObjectId)>,
    /// Reads avoid it until then.
    pub slow_until: Duration,
}

impl Traffic {
    /// Subtracts a stored file from the free space, if that is exact enough. Says whether it was.
    pub fn subtract_if_small(&mut self, bytes: u64) -> bool {
        match &mut self.capacity {
            Some(known) if bytes < SMALL_BYTES && known.free_bytes > PLENTY_BYTES => {
                known.free_bytes -= bytes;
                true
            }
            _ => false,
        }
    }

    /// Says whether a probe may be sent, and then counts it as under way.
    pub fn begin_probe(&mut self) -> bool {
        !std::mem::replace(&mut self.is_probing, true)
    }

    pub fn allow_probe(&mut self) {
        self.is_probing = false;
    }
}
