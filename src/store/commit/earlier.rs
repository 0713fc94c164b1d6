//! Earlier states: which are kept, and the objects that only they need. No I/O.
//!
//! Two kinds are kept, both by holding the handles of objects that have left the index.
//! - *Recent* states keep their metadata: those of the last few commits, and ever sparser ones for
//!   about an hour, within an allowance of space.
//! - The last state that a node had before it fell behind is an *anchor*, and keeps its data too.
//!   No object up to the newest anchor is deleted.
//!
//! States and objects are known by their serials, which only rise along one history.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::shares::{Kind, LayoutId, NodeId, Object, ObjectId};
use crate::store::format::Trailer;

/// So many of the newest states are kept whatever their age.
const LAST_STATES: usize = 4;
/// The oldest state goes when the next has ended this long ago, or itself twice as long.
const SPAN_SECONDS: u64 = 3600;
/// Bounds that hold whatever the clock does, and keep a trailer small.
const MAX_STATES: usize = 48;
const MAX_METADATA_OBJECTS: usize = 4096;

/// An object outside the index.
pub struct Kept {
    pub object: Arc<Object>,
    /// What it takes on one node.
    pub node_bytes: u64,
}

#[derive(Clone, Copy)]
struct Recent {
    serial: u64,
    /// When the next commit took its place, in seconds since 1970.
    ended: u64,
}

/// The objects that only anchors need.
#[derive(Default)]
struct Anchored {
    objects: BTreeMap<ObjectId, Kept>,
    node_bytes: u64,
}

impl Anchored {
    fn insert(&mut self, kept: Kept) {
        self.remove(kept.object.id);
        self.node_bytes += kept.node_bytes;
        self.objects.insert(kept.object.id, kept);
    }

    fn remove(&mut self, id: ObjectId) {
        self.node_bytes -= self.objects.remove(&id).map_or(0, |kept| kept.node_bytes);
    }

    fn take(&mut self) -> impl Iterator<Item = Kept> + use<> {
        std::mem::take(self).objects.into_values()
    }
}

/// The objects that a trailer tells of, as long as the nodes are not listed to find them.
#[derive(Clone)]
pub struct Unfound {
    /// The commit that has the trailer. What was written after it is part of no earlier state.
    pub head: ObjectId,
    /// For the serial of each object of metadata, one from which on no state needs it.
    pub ends: BTreeMap<u64, u64>,
}

#[derive(Default)]
pub struct Earlier {
    /// The serial of the current state's commit, or 0 before the first.
    head: u64,
    /// Oldest first.
    recent: Vec<Recent>,
    /// Each with a serial from which on no state needs it.
    metadata: BTreeMap<ObjectId, (Kept, u64)>,
    /// The anchor of each node that is behind, unless it had to go.
    behind: BTreeMap<NodeId, Option<u64>>,
    anchored: Anchored,
    unfound: Option<Unfound>,
    given_up: bool,
    /// So many recent states are kept even if they exceed their allowance.
    least: usize,
    /// The last commit in the layout that is being left, without which an older one could pass
    /// for the volume's state.
    pub announcement: Option<Arc<Object>>,
}

/// Leaves the last few states, and of the others so many that the gaps grow with their age.
fn thin(recent: &mut Vec<Recent>, now: u64) {
    let age = |state: Recent| now.saturating_sub(state.ended);
    while recent.len() > LAST_STATES
        && (age(recent[1]) >= SPAN_SECONDS
            || age(recent[0]) >= 2 * SPAN_SECONDS
            || recent.len() > MAX_STATES)
    {
        recent.remove(0);
    }
    let mut index = 1;
    while index + LAST_STATES < recent.len() {
        let before = recent[index - 1];
        let after = recent[index + 1];
        if after.ended.saturating_sub(before.ended) <= age(after).max(1) {
            recent.remove(index);
        } else {
            index += 1;
        }
    }
}

impl Earlier {
    /// For a volume whose current commit has this serial and trailer.
    pub fn new(head: u64, trailer: &Trailer) -> Self {
        let states = trailer.states.iter().filter(|(serial, _)| *serial < head).take(MAX_STATES);
        let anchors = trailer.behind.iter().map(|(node, it)| (*node, it.map(|it| it.min(head))));
        Self {
            head,
            recent: states.map(|&(serial, ended)| Recent { serial, ended }).collect(),
            behind: anchors.collect(),
            given_up: trailer.given_up,
            ..Self::default()
        }
    }

    /// The objects of the states in this commit's trailer are yet to be found.
    pub fn expect(&mut self, head: ObjectId, trailer: &Trailer) {
        let ends = trailer.metadata.iter().copied().take(2 * MAX_METADATA_OBJECTS).collect();
        self.unfound = Some(Unfound { head, ends });
    }

    /// While there are any, a file without a handle may still be needed.
    pub fn unfound(&self) -> Option<&Unfound> {
        self.unfound.as_ref()
    }

    /// Takes in an object that the nodes hold beside the index's, if a state needs it.
    pub fn adopt(&mut self, kept: Kept) {
        let id = kept.object.id;
        let end = self.unfound.as_ref().and_then(|unfound| unfound.ends.get(&id.serial));
        match end.filter(|_| id.kind != Kind::Data) {
            _ if self.metadata.contains_key(&id) => {}
            Some(end) => drop(self.metadata.insert(id, (kept, *end))),
            None => self.anchor(kept),
        }
    }

    pub fn end_search(&mut self) {
        self.unfound = None;
    }

    pub fn state_count(&self) -> usize {
        let anchors = self.behind.values().flatten().copied();
        let serials = self.recent.iter().map(|state| state.serial).chain(anchors);
        serials.filter(|serial| *serial < self.head).collect::<BTreeSet<_>>().len()
    }

    pub fn object_count(&self) -> usize {
        self.metadata.len() + self.anchored.objects.len()
    }

    /// What all earlier states take on one node.
    pub fn node_bytes(&self) -> u64 {
        self.metadata.values().map(|(kept, _)| kept.node_bytes).sum::<u64>()
            + self.anchored.node_bytes
    }

    /// What the anchors alone take there.
    pub fn anchored_node_bytes(&self) -> u64 {
        self.anchored.node_bytes
    }

    #[cfg(test)]
    pub fn serials(&self) -> Vec<u64> {
        self.metadata.keys().chain(self.anchored.objects.keys()).map(|id| id.serial).collect()
    }

    /// Objects with a lower serial stay on the nodes even when they leave the index.
    pub fn first_unanchored(&self) -> u64 {
        self.behind.values().flatten().max().map_or(0, |anchor| anchor + 1)
    }

    /// Each node that is behind, and whether the last state that it had is kept.
    pub fn behind(&self) -> Vec<(NodeId, bool)> {
        self.behind.iter().map(|(node, anchor)| (*node, anchor.is_some())).collect()
    }

    pub fn was_given_up(&self) -> bool {
        self.given_up
    }

    /// The node has missed a write, or may have. The current state becomes its anchor.
    pub fn fall_behind(&mut self, node: NodeId) {
        self.behind.entry(node).or_insert(Some(self.head));
    }

    /// The node holds all of the current state, or is no part of the volume any more.
    pub fn catch_up(&mut self, node: NodeId) {
        self.behind.remove(&node);
        self.given_up &= self.behind.values().any(Option::is_none);
        self.release_unanchored();
    }

    fn anchor(&mut self, kept: Kept) {
        if kept.object.id.serial < self.first_unanchored() {
            self.anchored.insert(kept);
        }
    }

    fn release_unanchored(&mut self) {
        for kept in self.anchored.take() {
            self.anchor(kept);
        }
    }

    fn release_unneeded_metadata(&mut self) {
        let recent = &self.recent;
        let is_needed = |serial: u64, end: u64| {
            recent.iter().any(|state| (serial..end).contains(&state.serial))
        };
        if let Some(unfound) = &mut self.unfound {
            unfound.ends.retain(|serial, end| is_needed(*serial, *end));
        }
        let unneeded = self.metadata.extract_if(.., |id, (_, end)| !is_needed(id.serial, *end));
        for (_, (kept, _)) in unneeded.collect::<Vec<_>>() {
            self.anchor(kept);
        }
    }

    /// Makes the current state a recent one, for a commit that is about to take its place and to
    /// drop the metadata in `dropped`. All its states have serials below `end`. The `allowance`
    /// is in bytes of one node.
    pub fn advance(
        &mut self,
        dropped: impl Iterator<Item = Kept>,
        end: u64,
        now: u64,
        allowance: u64,
    ) -> Trailer {
        if self.head > 0 && self.recent.last().is_none_or(|last| last.serial < self.head) {
            self.recent.push(Recent { serial: self.head, ended: now });
        }
        for kept in dropped {
            self.anchored.remove(kept.object.id);
            self.metadata.entry(kept.object.id).or_insert((kept, end));
        }
        thin(&mut self.recent, now);
        loop {
            self.release_unneeded_metadata();
            let bytes: u64 = self.metadata.values().map(|(kept, _)| kept.node_bytes).sum();
            let fits = bytes <= allowance && self.metadata.len() <= MAX_METADATA_OBJECTS;
            if fits || self.recent.len() <= self.least {
                break;
            }
            self.recent.remove(0);
        }
        let found = self.metadata.iter().map(|(id, (_, end))| (id.serial, *end));
        let unfound = self.unfound.iter().flat_map(|unfound| unfound.ends.clone());
        Trailer {
            scrub: None,
            time: now,
            states: self.recent.iter().map(|state| (state.serial, state.ended)).collect(),
            metadata: unfound.chain(found).collect(),
            behind: self.behind.iter().map(|(node, anchor)| (*node, *anchor)).collect(),
            given_up: self.given_up,
        }
    }

    /// The commit with this serial is acknowledged, and does not need `dropped`.
    pub fn acknowledge(&mut self, serial: u64, dropped: impl Iterator<Item = Kept>) {
        self.head = serial;
        for kept in dropped {
            if !self.metadata.contains_key(&kept.object.id) {
                self.anchor(kept);
            }
        }
    }

    /// From now on the state before the current one is kept, however short space is.
    pub fn keep_last_state(&mut self) {
        self.least = 1;
    }

    /// Forgets the nodes that are no part of the volume any more.
    pub fn keep_only_for(&mut self, is_member: impl Fn(NodeId) -> bool) {
        for (node, _) in self.behind() {
            if !is_member(node) {
                self.catch_up(node);
            }
        }
    }

    /// Says whether that frees anything.
    pub fn end_recent(&mut self) -> bool {
        let before = self.node_bytes();
        self.recent.clear();
        self.release_unneeded_metadata();
        self.node_bytes() < before
    }

    /// Gives up every anchor, for space. Says whether there was one.
    pub fn give_up_anchors(&mut self) -> bool {
        let any = self.behind.values().any(Option::is_some);
        for anchor in self.behind.values_mut() {
            *anchor = None;
        }
        self.anchored = Anchored::default();
        self.given_up |= any;
        any
    }

    /// Ends the states from before a reshape or refresh, which moved the metadata out of the `old`
    /// layout into a checkpoint with the serial `moved_at`. A later anchor stays.
    pub fn leave_layout(&mut self, old: LayoutId, moved_at: u64) {
        self.end_recent();
        for anchor in self.behind.values_mut() {
            anchor.take_if(|serial| *serial < moved_at);
        }
        let stays =
            |id: ObjectId| id.layout != old && (id.kind == Kind::Data || id.serial >= moved_at);
        for kept in self.anchored.take().filter(|kept| stays(kept.object.id)) {
            self.anchor(kept);
        }
        self.announcement = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The ages of the states that are left after a commit every `step` seconds for five hours.
    fn ages(step: usize, mut check: impl FnMut(u64, &[u64])) {
        let mut recent = Vec::new();
        for now in (0..5 * 3600).step_by(step) {
            recent.push(Recent { serial: now, ended: now });
            thin(&mut recent, now);
            check(now, &recent.iter().map(|state| now - state.ended).collect::<Vec<_>>());
        }
    }

    #[test]
    fn few_states_span_the_last_hour_with_gaps_that_grow() {
        for step in [1, 5, 60, 700] {
            ages(step, |now, ages| {
                assert!(ages.len() <= 28, "{ages:?}");
                assert!((now.min(SPAN_SECONDS)..2 * SPAN_SECONDS).contains(&ages[0]), "{ages:?}");
                let is_dense = |pair: &[u64]| pair[0] - pair[1] <= pair[1].max(step as u64);
                assert!(ages.windows(2).all(is_dense), "{ages:?}");
            });
        }
    }

    #[test]
    fn the_last_few_states_stay_however_old_they_are() {
        let mut recent: Vec<_> = (0..9).map(|serial| Recent { serial, ended: serial }).collect();
        thin(&mut recent, 1_000_000);
        assert_eq!(recent.iter().map(|state| state.serial).collect::<Vec<_>>(), [5, 6, 7, 8]);
    }
}
