//! How much the nodes have free, and in objects of what size they take it. No I/O.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::reserve::{Free, Load, Reserve};
use crate::code::Code;
use crate::node::Capacity;
use crate::shares::{self, BLOCK_BYTES, Layout, Member, RECORD_BYTES};
use crate::store::env::Options;
use crate::store::format::MAX_OBJECT_BYTES;

/// Others may fill a disk too, so a writer asks again when its figures are this old.
const CAPACITY_LIFETIME: Duration = Duration::from_secs(1);
/// An object takes at most one part in this many of a node, which keeps the reserve small.
const OBJECTS_PER_NODE: u64 = 64;

pub struct Budget {
    quorum: Result<(), shares::Error>,
    free: Free,
    available: u64,
    /// Upkeep could not win the minimum back, and nothing was committed since.
    pub is_exhausted: bool,
    object_bytes: u64,
    /// The most that memory and the slowest node allow in an object.
    pub largest_bytes: u64,
    measured_at: Option<Duration>,
}

impl Budget {
    pub fn unknown(layout: &Layout) -> Self {
        Self {
            quorum: Ok(()),
            free: Free::default(),
            available: 0,
            is_exhausted: false,
            object_bytes: layout.stripe_bytes(),
            largest_bytes: layout.stripe_bytes(),
            measured_at: None,
        }
    }

    /// Fails if the write set is no quorum.
    pub fn quorum(&self) -> Result<(), shares::Error> {
        self.quorum.clone()
    }

    pub fn free(&self) -> Free {
        self.free
    }

    /// Data that the nodes can take beyond what they hold, dirty data not counted.
    pub fn available(&self) -> u64 {
        self.available
    }

    pub fn is_full(&self) -> bool {
        self.available == 0
    }

    /// The data in a full object: whole stripes, and no more than the slowest node stores in good time.
    pub fn object_bytes(&self) -> u64 {
        self.object_bytes
    }

    pub fn is_old(&self, now: Duration) -> bool {
        self.measured_at.is_none_or(|measured| now > measured + CAPACITY_LIFETIME)
    }

    pub fn set_measured(&mut self, now: Duration) {
        self.measured_at = Some(now);
    }

    pub fn update(&mut self, quorum: Result<(), shares::Error>, free: Free, reserve: Reserve) {
        assert!(reserve.object_bytes() > 0, "an object has at least one stripe");
        self.quorum = quorum;
        self.free = free;
        self.available = reserve.available(free);
        self.object_bytes = reserve.object_bytes();
    }
}

/// One file system, and how many nodes of the old and the new layout are on it.
pub struct Device {
    /// The path of one of those nodes.
    name: String,
    capacity: Capacity,
    old_nodes: u64,
    new_nodes: u64,
}

/// The file systems that hold nodes of the new layout.
pub fn devices(old: &[Arc<Member>], new: &[Arc<Member>]) -> Vec<Device> {
    let mut devices: BTreeMap<u64, Device> = BTreeMap::new();
    for (members, is_new) in [(new, true), (old, false)] {
        for member in members {
            let Some(capacity) = member.capacity() else { continue };
            let first = || Device { name: member.name(), capacity, old_nodes: 0, new_nodes: 0 };
            let device = devices.entry(capacity.device).or_insert_with(first);
            device.capacity.free_bytes = device.capacity.free_bytes.min(capacity.free_bytes);
            device.new_nodes += u64::from(is_new);
            device.old_nodes += u64::from(!is_new);
        }
    }
    devices.into_values().filter(|device| device.new_nodes > 0).collect()
}

/// What is free for this member, which must be among the new ones of `devices` if it was measured.
pub fn free_for(member: &Member, devices: &[Device]) -> Option<u64> {
    let id = member.capacity()?.device;
    let device = devices.iter().find(|device| device.capacity.device == id)?;
    Some(device.capacity.free_bytes / device.new_nodes)
}

fn stripe_bytes(code: &Code) -> u64 {
    (code.k_d() * BLOCK_BYTES) as u64
}

/// What `bytes` of data take on one node.
pub fn share_bytes(code: &Code, bytes: u64) -> u64 {
    bytes.div_ceil(stripe_bytes(code)).saturating_mul(RECORD_BYTES as u64)
}

/// Data that has yet to move out of an old layout.
#[derive(Clone, Copy)]
pub struct Moving<'a> {
    pub code: &'a Code,
    pub bytes: u64,
}

/// A node on the device with the least free for each of its nodes once all has moved, and that
/// amount. Negative is a lack.
pub fn tightest<'a>(
    code: &Code,
    devices: &'a [Device],
    moving: Option<Moving<'_>>,
) -> Option<(&'a str, i64)> {
    let free_on = |device: &Device| {
        let growth = moving.map_or(0, |old| {
            let needed = share_bytes(code, old.bytes) * device.new_nodes;
            needed.saturating_sub(share_bytes(old.code, old.bytes) * device.old_nodes)
        });
        (device.capacity.free_bytes as i64 - growth as i64) / device.new_nodes as i64
    };
    let all = devices.iter().map(|device| (device.name.as_str(), free_on(device)));
    all.min_by_key(|(_, free)| *free)
}

/// The space that a layout would have on its devices.
pub struct Room<'a> {
    pub object_bytes: u64,
    /// As [`tightest`] has it, less the reserve.
    pub tightest: Option<(&'a str, i64)>,
}

pub fn room<'a>(
    options: &Options,
    code: &Code,
    devices: &'a [Device],
    moving: Option<Moving<'_>>,
    load: Load,
) -> Room<'a> {
    let object_bytes = object_bytes(options, code, devices);
    let reserve = Reserve::new(code, object_bytes, load).kept_from_data() as i64;
    let tightest = tightest(code, devices, moving).map(|(name, free)| (name, free - reserve));
    Room { object_bytes, tightest }
}

/// The largest object that memory allows.
pub fn bytes_in_memory(options: &Options, code: &Code) -> u64 {
    let memory = options.memory / 16;
    memory.min(3 * memory / code.n() as u64 * code.k_d() as u64).min(MAX_OBJECT_BYTES / 4)
}

/// The largest object that memory and the smallest node allow, in whole stripes.
pub fn object_bytes(options: &Options, code: &Code, devices: &[Device]) -> u64 {
    let k_d = code.k_d() as u64;
    let node_sizes = devices.iter().map(|device| device.capacity.total_bytes / device.new_nodes);
    let smallest_node = node_sizes.min().unwrap_or(u64::MAX);
    let most = (options.object_bytes.min(bytes_in_memory(options, code)))
        .min((smallest_node / OBJECTS_PER_NODE).saturating_mul(k_d));
    (most / stripe_bytes(code)).max(1) * stripe_bytes(code)
}
