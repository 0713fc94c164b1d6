//! How much more can be stored.
//!
//! Each node keeps a reserve that data may not use: room to clean one object, to write a checkpoint
//! twice beside the last, and for the commits that record deletions. So a full volume can always
//! shrink.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::clean::Urgency;
use super::format::MAX_OBJECT_BYTES;
use super::{Error, Space, Store};
use crate::code::Code;
use crate::node::Capacity;
use crate::shares::{self, BLOCK_BYTES, Layout, Member, RECORD_BYTES, Writes};

/// Others may fill a disk too, so a writer asks again when its figures are this old.
const CAPACITY_LIFETIME: Duration = Duration::from_secs(1);
pub(super) const COMMIT_RESERVE_BYTES: u64 = 512 << 10;
/// An object takes at most one part in this many of a node, which keeps the reserve small.
const OBJECTS_PER_NODE: u64 = 64;

pub struct Budget {
    pub quorum: Result<(), shares::Error>,
    /// Data that the nodes can take beyond what they hold, dirty data not counted.
    pub available: u64,
    /// The data in a full object: whole stripes, and no more than the slowest node stores in good time.
    pub object_bytes: u64,
    measured: Option<Duration>,
}

impl Budget {
    pub fn unknown(layout: &Layout) -> Self {
        Self { quorum: Ok(()), available: 0, object_bytes: layout.stripe_bytes(), measured: None }
    }

    pub fn is_old(&self, now: Duration) -> bool {
        self.measured.is_none_or(|measured| now > measured + CAPACITY_LIFETIME)
    }
}

/// One file system, and how many nodes of the old and the new layout are on it.
pub(super) struct Disk {
    pub capacity: Capacity,
    pub member: Arc<Member>,
    old_nodes: u64,
    new_nodes: u64,
}

pub(super) fn disks(old: &[Arc<Member>], new: &[Arc<Member>]) -> Vec<Disk> {
    let mut disks: BTreeMap<u64, Disk> = BTreeMap::new();
    for (member, is_new) in
        new.iter().map(|member| (member, true)).chain(old.iter().map(|member| (member, false)))
    {
        let Some(capacity) = member.state().capacity else { continue };
        let disk = disks.entry(capacity.device).or_insert(Disk {
            capacity,
            member: member.clone(),
            old_nodes: 0,
            new_nodes: 0,
        });
        disk.capacity.free_bytes = disk.capacity.free_bytes.min(capacity.free_bytes);
        *(if is_new { &mut disk.new_nodes } else { &mut disk.old_nodes }) += 1;
    }
    disks.into_values().filter(|disk| disk.new_nodes > 0).collect()
}

/// What `bytes` of data take on one node.
pub(super) fn share_bytes(code: &Code, bytes: u64) -> u64 {
    bytes.div_ceil((code.k_d() * BLOCK_BYTES) as u64).saturating_mul(RECORD_BYTES as u64)
}

/// Data that has yet to move out of an old layout.
pub(super) struct Moving<'a> {
    pub code: &'a Code,
    pub bytes: u64,
}

/// The space that a layout has on its disks.
pub(super) struct Room<'a> {
    pub object_bytes: u64,
    /// The disk with the least room for each of its nodes, and that room. Negative is a lack.
    pub tightest: Option<(&'a Disk, i64)>,
}

impl Store {
    pub(super) fn room<'a>(
        &self,
        code: &Code,
        disks: &'a [Disk],
        moving: Option<Moving<'_>>,
        image_bytes: u64,
    ) -> Room<'a> {
        let (k_d, n, stripe_bytes) =
            (code.k_d() as u64, code.n() as u64, (code.k_d() * BLOCK_BYTES) as u64);
        let smallest_node = disks
            .iter()
            .map(|disk| disk.capacity.total_bytes / disk.new_nodes)
            .min()
            .unwrap_or(u64::MAX);
        let memory = self.options.memory / 16;
        let caps = [
            self.options.object_bytes,
            MAX_OBJECT_BYTES / 4,
            memory,
            3 * memory / n * k_d,
            (smallest_node / OBJECTS_PER_NODE).saturating_mul(k_d),
        ];
        let object_bytes =
            (caps.into_iter().min().unwrap_or(0) / stripe_bytes).max(1) * stripe_bytes;
        let reserve = share_bytes(code, 2 * object_bytes + 4 * image_bytes) + COMMIT_RESERVE_BYTES;
        let room = |disk: &'a Disk| {
            let growth = moving.as_ref().map_or(0, |Moving { code: old, bytes }| {
                (share_bytes(code, *bytes) * disk.new_nodes)
                    .saturating_sub(share_bytes(old, *bytes) * disk.old_nodes)
            });
            (
                disk,
                (disk.capacity.free_bytes as i64 - growth as i64) / disk.new_nodes as i64
                    - reserve as i64,
            )
        };
        Room { object_bytes, tightest: disks.iter().map(room).min_by_key(|(_, room)| *room) }
    }

    /// The members of a layout whose space counts: not those that fail, as they get nothing.
    pub(super) fn space_holders(&self, layout: &Layout) -> Vec<Arc<Member>> {
        let roster = self.cluster.roster(layout);
        let counted =
            roster.select(|state| !matches!(state.writes, Writes::Failing | Writes::TimedOut));
        roster.among(counted).map(|(_, member)| member.clone()).collect()
    }

    /// Brings the budget up to date with what is known of the nodes. No I/O.
    pub(super) fn reckon(&self) {
        let image_bytes = self.source.image_bytes();
        let mut state = self.state.lock();
        let layout = state.layout.clone();
        let old =
            self.cluster.keyring().live.iter().find(|other| other.id() != layout.id()).cloned();
        let old_members = old.as_ref().map_or_else(Vec::new, |old| self.space_holders(old));
        let moving = old
            .as_ref()
            .map(|old| Moving { code: &old.code, bytes: state.table.live_in(old.id()) });
        let disks = disks(&old_members, &self.space_holders(&layout));
        let room = self.room(&layout.code, &disks, moving, image_bytes);
        let roster = self.cluster.roster(&layout);
        // Data that was taken in is still stored without a full node, but no more is taken.
        let any_full = !roster.select(|member| member.writes == Writes::Full).is_empty();
        let node_bytes =
            room.tightest.filter(|_| !any_full).map_or(0, |(_, room)| room.max(0) as u64);
        let timely_stripes = (roster.file_limit() / RECORD_BYTES as u64).max(1);
        let timely_bytes = timely_stripes.saturating_mul(layout.stripe_bytes());
        state.budget = Budget {
            quorum: self.cluster.require_quorum(&layout, roster.claimed()),
            available: node_bytes / RECORD_BYTES as u64 * layout.stripe_bytes(),
            object_bytes: room.object_bytes.min(timely_bytes),
            measured: state.budget.measured,
        };
    }

    pub(super) fn measure_space(&self) {
        self.cluster.measure_capacity();
        self.state.lock().budget.measured = Some(self.now());
        self.reckon();
    }

    /// For statfs. It never waits long for a node.
    pub fn space(&self) -> Space {
        self.measure_space();
        let state = self.state.lock();
        let used = state.table.live() + state.checkpoint_bytes + state.journal_bytes;
        Space {
            used: used + state.dirty_bytes(),
            available: state.budget.available.saturating_sub(state.dirty_bytes()),
            reclaimable: state.table.payload().saturating_sub(used),
        }
    }

    /// Gives space back until `fits` says that it is enough, or there is nothing more to give.
    pub(super) fn reclaim(&self, fits: &dyn Fn() -> bool) -> Result<bool, Error> {
        self.measure_space();
        // Another thread may just have freed something, so one round in vain proves nothing.
        let mut rounds_in_vain = 0;
        while !fits() && rounds_in_vain < 2 && !self.cluster.is_on_hold() {
            self.sync()?;
            self.reconnect(false);
            self.sweep_if_due();
            self.cluster.delete_dropped(true);
            self.measure_space();
            let _upkeep = self.upkeep.lock();
            let has_freed = fits()
                || self.clean(Urgency::Pressed)?
                || self.cluster.has_dropped()
                || self.give_up_earlier();
            rounds_in_vain = if has_freed { 0 } else { rounds_in_vain + 1 };
        }
        Ok(fits())
    }
}
