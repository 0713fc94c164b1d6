//! How much room a node has, how fast it is, and what is on its way to it.

use std::time::Duration;

use super::pace::Pace;
use crate::node::{Capacity, NodeId, ObjectId, Profile};

/// Asking for the free space costs as much as a write of this size.
const SMALL_BYTES: u64 = 64 << 10;
/// With so much free, a small write is merely subtracted.
const PLENTY_BYTES: u64 = 256 << 20;

#[derive(Default)]
pub struct Traffic {
    capacity: Option<Capacity>,
    pace: Pace,
    uploading_bytes: u64,
    /// A probe is under way, or has failed since the last survey.
    is_probing: bool,
    /// Objects that it stored, as these nodes, after the writer had given up waiting.
    late_uploads: Vec<(NodeId, ObjectId)>,
    /// Reads avoid it until then.
    slow_until: Duration,
}

impl Traffic {
    pub fn capacity(&self) -> Option<Capacity> {
        self.capacity
    }

    pub fn set_capacity(&mut self, capacity: Option<Capacity>) {
        self.capacity = capacity;
    }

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

    /// The largest file that it stores in good time.
    pub fn file_limit(&self, profile: &Profile) -> u64 {
        self.pace.file_limit(profile)
    }

    pub fn record_file(
        &mut self,
        bytes: u64,
        took: Duration,
        deadline: Duration,
        profile: &Profile,
    ) {
        self.pace.record(bytes, took, deadline, profile);
    }

    /// The size of the files that are on their way to it.
    pub fn uploading_bytes(&self) -> u64 {
        self.uploading_bytes
    }

    pub fn begin_upload(&mut self, bytes: u64) {
        self.uploading_bytes += bytes;
    }

    pub fn end_upload(&mut self, bytes: u64) {
        self.uploading_bytes -= bytes;
    }

    pub fn add_late_upload(&mut self, node: NodeId, id: ObjectId) {
        self.late_uploads.push((node, id));
    }

    pub fn take_late_uploads(&mut self) -> Vec<(NodeId, ObjectId)> {
        std::mem::take(&mut self.late_uploads)
    }

    /// Says whether a probe may be sent, and then counts it as under way.
    pub fn begin_probe(&mut self) -> bool {
        !std::mem::replace(&mut self.is_probing, true)
    }

    pub fn allow_probe(&mut self) {
        self.is_probing = false;
    }

    pub fn is_slow_at(&self, now: Duration) -> bool {
        self.slow_until > now
    }

    pub fn set_slow_until(&mut self, time: Duration) {
        self.slow_until = time;
    }
}
