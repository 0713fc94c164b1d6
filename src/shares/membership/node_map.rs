//! Which directory stands for each node of a layout.

use std::sync::Arc;
use std::time::Duration;

use super::health::NodeHealth;
use super::member::{Member, MemberState};
use crate::node::ReadSpeed;
use crate::shares::format::constants::RECORD_BYTES;
use crate::shares::format::features::Features;
use crate::shares::format::ids::{ObjectId, Slots};
use crate::shares::format::layout::Layout;
use crate::shares::object::Object;

/// A node lags if its best is this many times what is usual, and so much more.
const LAG_FACTOR: u32 = 3;
const LEAST_LAG: Duration = Duration::from_millis(10);

/// Who holds each slot of a layout just now.
pub struct NodeMap {
    holders: Vec<Option<Arc<Member>>>,
    /// Further copies of a node, such as the one that it was rebuilt from. They are only read.
    spares: Vec<(usize, Arc<Member>)>,
}

impl NodeMap {
    /// A forked member holds no slot. Of two that are the same node, the better one does.
    pub(in crate::shares) fn new(layout: &Layout, members: &[Arc<Member>]) -> Self {
        let mut node_map = Self { holders: vec![None; layout.code.n()], spares: Vec::new() };
        for member in members {
            let state = member.state();
            let slot = state.identity.id().and_then(|id| layout.slot_of(id));
            let Some(slot) = slot.filter(|_| state.health() != NodeHealth::Forked) else {
                continue;
            };
            drop(state);
            match node_map.holders[slot] {
                None => node_map.holders[slot] = Some(member.clone()),
                Some(_) => node_map.spares.push((slot, member.clone())),
            }
        }
        node_map.promote(|spare, holder| spare.rank() > holder.rank());
        node_map
    }

    /// Gives a slot to each spare that is `better` than its holder. Says whether any was.
    fn promote(&mut self, better: impl Fn(&Member, &Member) -> bool) -> bool {
        let mut any = false;
        for (slot, spare) in &mut self.spares {
            if let Some(holder) = &mut self.holders[*slot]
                && better(spare, holder)
            {
                std::mem::swap(holder, spare);
                any = true;
            }
        }
        any
    }

    /// The node_map to read an object from: of two copies of a node, the one that has more of it.
    pub fn for_reading(mut self, id: ObjectId) -> Self {
        let size = |member: &Member| {
            member.state().inventory.copies(id).iter().map(|file| file.size).max()
        };
        self.promote(|spare, holder| !spare.is_unresponsive() && size(spare) > size(holder));
        self
    }

    /// The node_map to try next, if any node has another copy of the object.
    pub(in crate::shares) fn alternative(mut self, id: ObjectId) -> Option<Self> {
        self.promote(|spare, _| spare.state().inventory.holds(id)).then_some(self)
    }

    pub fn get(&self, slot: usize) -> Option<&Arc<Member>> {
        self.holders.get(slot)?.as_ref()
    }

    pub fn iter(&self) -> impl Iterator<Item = (usize, &Arc<Member>)> {
        let holders = self.holders.iter().enumerate();
        holders.filter_map(|(slot, member)| Some((slot, member.as_ref()?)))
    }

    pub fn among(&self, slots: Slots) -> impl Iterator<Item = (usize, &Arc<Member>)> {
        self.iter().filter(move |(slot, _)| slots.contains(*slot))
    }

    pub fn select(&self, test: impl Fn(&MemberState) -> bool) -> Slots {
        self.iter().filter(|(_, member)| test(&member.state())).map(|(slot, _)| slot).collect()
    }

    pub fn includes(&self, member: &Arc<Member>) -> bool {
        self.iter().any(|(_, holder)| Arc::ptr_eq(holder, member))
    }

    /// Slots with any file of the object, whole or not.
    pub fn listing(&self, id: ObjectId) -> Slots {
        self.select(|state| state.inventory.holds(id))
    }

    pub fn write_set(&self) -> Slots {
        self.select(MemberState::takes_writes)
    }

    /// Present, and not known to hang.
    pub fn responsive(&self) -> Slots {
        self.iter().filter(|(_, member)| !member.is_unresponsive()).map(|(slot, _)| slot).collect()
    }

    /// Slots with a whole file of the object that was synced. Its bytes may still be flawed.
    pub fn holding(&self, object: &Object) -> Slots {
        let whole = |state: &MemberState| {
            state.inventory.copies(object.id).iter().any(|file| object.is_whole(file.size))
        };
        object.holders() & self.select(whole)
    }

    /// Slots with a file of the object, synced or not, that is long enough for so many stripes.
    pub fn reaching(&self, object: &Object, stripes: u64) -> Slots {
        let reaches = |member: &Member| {
            let state = member.state();
            state
                .inventory
                .copies(object.id)
                .iter()
                .any(|file| file.size >= stripes * RECORD_BYTES as u64)
        };
        let all = self.iter().chain(self.spares.iter().map(|(slot, spare)| (*slot, spare)));
        all.filter(|(_, member)| reaches(member)).map(|(slot, _)| slot).collect()
    }

    fn median(&self, time: impl Fn(&ReadSpeed) -> Option<Duration>) -> Option<Duration> {
        let mut times: Vec<Duration> =
            self.iter().filter_map(|(_, member)| time(&member.node.read_speed())).collect();
        times.sort_unstable();
        times.get(times.len().checked_sub(1)? / 2).copied()
    }

    /// What a small read from a middling node takes.
    pub fn usual_latency(&self) -> Duration {
        self.median(ReadSpeed::latency).unwrap_or_default()
    }

    /// What a read of this size from a middling node takes.
    pub fn usual_time(&self, bytes: u64) -> Duration {
        let measured = self.median(|speed| speed.usual(bytes));
        measured.unwrap_or_else(|| ReadSpeed::guess(self.usual_latency(), bytes))
    }

    /// The slots that are much slower or further than the rest, for a read of this size.
    pub fn lagging(&self, bytes: u64) -> Slots {
        let Some(usual) = self.median(|speed| speed.usual(bytes)) else { return Slots::NONE };
        let lags = |member: &Member| {
            let best = member.node.read_speed().best(bytes, member.node.now());
            best.is_some_and(|best| best > LAG_FACTOR * usual + LEAST_LAG)
        };
        self.iter().filter(|(_, member)| lags(member)).map(|(slot, _)| slot).collect()
    }

    /// Slots that hold the object as often as they should. The others may also have files to
    /// spare, as an interrupted repair leaves them.
    pub fn holding_fully(&self, object: &Object, features: Features) -> Slots {
        let form = object.form(features);
        let full = |state: &MemberState| {
            let copies = state.inventory.copies(object.id).iter();
            copies.filter(|file| file.size == form.bytes).count() >= form.files as usize
        };
        object.holders() & self.select(full)
    }

    /// Slots with more files of the object than they need.
    pub fn with_surplus(&self, object: &Object, features: Features) -> Slots {
        let files = object.form(features).files as usize;
        self.select(|state| state.inventory.copies(object.id).len() > files)
    }

    /// The largest file that every node of the write set stores in good time.
    pub fn file_limit(&self) -> u64 {
        let write_set = self.among(self.write_set());
        write_set.map(|(_, member)| member.state().traffic.file_limit()).min().unwrap_or(u64::MAX)
    }
}
