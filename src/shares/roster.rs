//! Which directory stands for each node of a layout.

use std::sync::Arc;
use std::time::Duration;

use super::member::MemberState;
use super::{Features, Layout, Member, Object, ObjectId, RECORD_BYTES, Slots, Writes};

/// Who holds each slot of a layout just now.
pub struct Roster {
    holders: Vec<Option<Arc<Member>>>,
    /// Further copies of a node, such as the one that it was rebuilt from. They are only read.
    spares: Vec<(usize, Arc<Member>)>,
}

impl Roster {
    /// A forked member holds no slot. Of two that are the same node, the better one does.
    pub(super) fn new(layout: &Layout, members: &[Arc<Member>]) -> Self {
        let mut roster = Self { holders: vec![None; layout.code.n()], spares: Vec::new() };
        for member in members {
            let state = member.state();
            let slot = state.id.and_then(|id| layout.slot_of(id));
            let Some(slot) = slot.filter(|_| state.writes != Writes::Forked) else { continue };
            drop(state);
            match roster.holders[slot] {
                None => roster.holders[slot] = Some(member.clone()),
                Some(_) => roster.spares.push((slot, member.clone())),
            }
        }
        roster.promote(|spare, holder| spare.rank() > holder.rank());
        roster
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

    /// The roster to read an object from: of two copies of a node, the one that has more of it.
    pub fn for_reading(mut self, id: ObjectId) -> Self {
        let size = |member: &Member| member.state().copies(id).iter().map(|file| file.size).max();
        self.promote(|spare, holder| !spare.is_unresponsive() && size(spare) > size(holder));
        self
    }

    /// The roster to try next, if any node has another copy of the object.
    pub(super) fn alternative(mut self, id: ObjectId) -> Option<Self> {
        self.promote(|spare, _| spare.state().holds(id)).then_some(self)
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

    /// The write set.
    pub fn claimed(&self) -> Slots {
        self.select(MemberState::is_claimed)
    }

    /// Present, and not known to hang.
    pub fn responsive(&self) -> Slots {
        self.iter().filter(|(_, member)| !member.is_unresponsive()).map(|(slot, _)| slot).collect()
    }

    /// Slots with a whole file of the object that was synced. Its bytes may still be flawed.
    pub fn holding(&self, object: &Object) -> Slots {
        let whole = |state: &MemberState| {
            state.copies(object.id).iter().any(|file| object.is_whole(file.size))
        };
        object.holders() & self.select(whole)
    }

    /// Slots with a file of the object, synced or not, that is long enough for so many stripes.
    pub fn reaching(&self, object: &Object, stripes: u64) -> Slots {
        let reaches = |member: &Member| {
            let state = member.state();
            state.copies(object.id).iter().any(|file| file.size >= stripes * RECORD_BYTES as u64)
        };
        let all = self.iter().chain(self.spares.iter().map(|(slot, spare)| (*slot, spare)));
        all.filter(|(_, member)| reaches(member)).map(|(slot, _)| slot).collect()
    }

    /// What a read from a middling node takes.
    pub fn usual_latency(&self) -> Duration {
        let mut latencies: Vec<Duration> =
            self.iter().map(|(_, member)| member.node.counters().read_latency).collect();
        latencies.sort_unstable();
        latencies.get(latencies.len().saturating_sub(1) / 2).copied().unwrap_or_default()
    }

    /// Slots that hold the object as often as they should. The others may also have files to
    /// spare, as an interrupted repair leaves them.
    pub fn holding_fully(&self, object: &Object, features: Features) -> Slots {
        let form = object.form(features);
        let full = |state: &MemberState| {
            let copies = state.copies(object.id).iter();
            copies.filter(|file| file.size == form.bytes).count() >= form.files as usize
        };
        object.holders() & self.select(full)
    }

    /// Slots with more files of the object than they need.
    pub fn with_surplus(&self, object: &Object, features: Features) -> Slots {
        let files = object.form(features).files as usize;
        self.select(|state| state.copies(object.id).len() > files)
    }

    /// The largest file that every node of the write set stores in good time.
    pub fn file_limit(&self) -> u64 {
        let limit = |member: &Member| {
            let state = member.state();
            let remote = state.capacity.is_some_and(|capacity| capacity.remote);
            state.is_claimed().then(|| state.pace.file_limit(remote))
        };
        self.iter().filter_map(|(_, member)| limit(member)).min().unwrap_or(u64::MAX)
    }
}
