//! Which directory stands for each node of a layout.

use std::sync::Arc;

use super::fault::NodeFault;
use super::member::{Member, MemberState};
use crate::node::ObjectId;
use crate::shares::format::{Features, Layout, RECORD_BYTES, Slots};
use crate::shares::object::Object;

/// What the nodes of a layout have of one object, going by names and sizes.
#[derive(Clone, Copy, Default)]
pub struct Presence {
    /// They have any file of it.
    pub listing: Slots,
    /// They have a whole file that was synced.
    pub holding: Slots,
    /// They hold it as often as we would write it.
    pub full: Slots,
    /// They hold it as often as the volume's format promises. One without features may last have
    /// been written by a release that held its metadata once.
    pub sound: Slots,
    /// They have files to spare, as an interrupted repair leaves them.
    pub surplus: Slots,
    /// The most that it takes on a node that holds it.
    pub node_bytes: u64,
}

impl Presence {
    /// The nodes that need no new file. Flaws count only if they are to be mended.
    pub fn in_order(self, object: &Object) -> Slots {
        let flawed =
            if object.wants_healing() { object.flawed() | object.worn() } else { Slots::NONE };
        self.full - self.surplus - flawed
    }
}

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
            let Some(slot) = slot.filter(|_| !state.is(NodeFault::Forked)) else {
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

    /// The map to read an object from: of two copies of a node, the one that has more of it.
    pub fn for_reading(mut self, id: ObjectId) -> Self {
        let size = |member: &Member| member.state().files().copies(id).map(|file| file.size).max();
        self.promote(|spare, holder| !spare.is_unresponsive() && size(spare) > size(holder));
        self
    }

    /// The map to try next, if any node has another copy of the object.
    pub(in crate::shares) fn alternative(mut self, id: ObjectId) -> Option<Self> {
        self.promote(|spare, _| spare.state().files().holds(id)).then_some(self)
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

    /// Whether both have the same member in each slot.
    pub fn is_same(&self, other: &Self) -> bool {
        let address = |holder: &Option<Arc<Member>>| holder.as_ref().map(Arc::as_ptr);
        self.holders.iter().map(address).eq(other.holders.iter().map(address))
    }

    pub fn includes(&self, member: &Arc<Member>) -> bool {
        self.iter().any(|(_, holder)| Arc::ptr_eq(holder, member))
    }

    /// Slots with any file of the object, whole or not, or with its folder unlisted.
    pub fn listing(&self, id: ObjectId) -> Slots {
        self.select(|state| state.files().holds(id))
    }

    pub fn write_set(&self) -> Slots {
        self.select(MemberState::takes_writes)
    }

    /// Present, and not known to hang.
    pub fn responsive(&self) -> Slots {
        self.iter().filter(|(_, member)| !member.is_unresponsive()).map(|(slot, _)| slot).collect()
    }

    /// What the nodes have of the object. Where its folder is unlisted, its holders are believed.
    pub fn presence(&self, object: &Object, features: Features) -> Presence {
        let form = object.form(features);
        let holders = object.holders();
        let mut presence = Presence::default();
        for (slot, member) in self.iter() {
            let state = member.state();
            let is_unlisted = state.files().is_unlisted(object.id);
            let mut copies = 0;
            let mut in_form = 0;
            let mut any_whole = false;
            let mut bytes = 0_u64;
            for file in state.files().copies(object.id) {
                copies += 1;
                in_form += u32::from(file.size == form.bytes);
                any_whole |= object.is_whole(file.size);
                bytes = bytes.saturating_add(file.size);
            }
            let when = |is_so: bool| if is_so { Slots::one(slot) } else { Slots::NONE };
            // The holders tell of its successor by now, and nothing was being written to it.
            let holders = holders | when(state.identity.is_replaced() && !is_unlisted);
            let holding = holders & when(is_unlisted || any_whole);
            presence.listing = presence.listing | when(is_unlisted || copies > 0);
            presence.holding = presence.holding | holding;
            presence.full = presence.full | (holders & when(is_unlisted || in_form >= form.files));
            presence.surplus = presence.surplus | when(copies > form.files);
            if !holding.is_empty() {
                let bytes = if is_unlisted { form.total_bytes() } else { bytes };
                presence.node_bytes = presence.node_bytes.max(bytes);
            }
        }
        presence.sound = if features.double_commits { presence.full } else { presence.holding };
        presence
    }

    /// Slots with a whole file of the object that was synced. Its bytes may still be flawed.
    pub fn holding(&self, object: &Object) -> Slots {
        self.presence(object, Features::ALL).holding
    }

    /// Slots with a file of the object, synced or not, that is long enough for so many stripes.
    pub fn reaching(&self, object: &Object, stripes: u64) -> Slots {
        let reaches = |member: &Member| {
            let state = member.state();
            let files = state.files();
            files.is_unlisted(object.id)
                || files.copies(object.id).any(|file| file.size >= stripes * RECORD_BYTES as u64)
        };
        let all = self.iter().chain(self.spares.iter().map(|(slot, spare)| (*slot, spare)));
        all.filter(|(_, member)| reaches(member)).map(|(slot, _)| slot).collect()
    }

    /// The largest file that every node of the write set stores in good time.
    pub fn file_limit(&self) -> u64 {
        let write_set = self.among(self.write_set());
        let limit = |(_, member): (_, &Arc<Member>)| {
            let profile = member.profile();
            member.state().traffic.pace.file_limit(&profile)
        };
        write_set.map(limit).min().unwrap_or(u64::MAX)
    }
}
