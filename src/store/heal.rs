//! Giving nodes the shares that they lack.

use std::sync::Arc;

use super::space::COMMIT_RESERVE_BYTES;
use super::table::Entry;
use super::{Error, Store};
use crate::shares::{self, Features, Layout, Object, ObjectId, Roster, Slots};

/// So many objects are healed between two commits, which bounds what an interruption costs.
pub(super) const BATCH: usize = 16;

/// The slots that should get a new file of the object, and can take one.
fn targets(roster: &Roster, object: &Object, features: Features, flaws_too: bool) -> Slots {
    let flawed = if flaws_too { object.flawed() | object.worn() } else { Slots::NONE };
    let sound = roster.holding_fully(object, features) - roster.with_surplus(object, features);
    let lacking = roster.claimed() - (sound - flawed);
    if lacking.is_empty() {
        return lacking;
    }
    let needed = object.form(features).total_bytes() + COMMIT_RESERVE_BYTES;
    lacking
        & roster
            .select(|member| member.capacity.is_none_or(|capacity| capacity.free_bytes >= needed))
}

impl Store {
    /// Each live layout with its roster.
    pub(super) fn rosters(&self) -> Vec<(Arc<Layout>, Roster)> {
        self.cluster
            .keyring()
            .live
            .iter()
            .map(|layout| (layout.clone(), self.cluster.roster(layout)))
            .collect()
    }

    /// Heals some of the objects that nodes missed or that reads found flawed: metadata first, and
    /// then the worst off. Says whether there were any. The caller holds the upkeep lock.
    pub(super) fn heal_some(&self) -> Result<bool, Error> {
        self.heal_batch(|entry| entry.live > 0 || entry.in_chain)
    }

    /// The same for the checkpoint and the journal alone.
    pub(super) fn heal_metadata(&self) -> Result<bool, Error> {
        self.heal_batch(|entry| entry.in_chain)
    }

    fn heal_batch(&self, chosen: impl Fn(&Entry) -> bool) -> Result<bool, Error> {
        let state = self.state.lock();
        let now = self.moment(&state);
        let hopeful = state.table.entries().filter(|entry| !entry.is_stuck(now) && chosen(entry));
        let objects: Vec<(Arc<Object>, bool)> =
            hopeful.map(|entry| (entry.object.clone(), entry.in_chain)).collect();
        drop(state);
        let (mut needy, features) = (Vec::new(), self.cluster.features());
        for (layout, roster) in self.rosters() {
            for (object, in_chain) in objects.iter().filter(|it| it.0.id.layout == layout.id()) {
                if !targets(&roster, object, features, object.wants_healing()).is_empty() {
                    needy.push((!in_chain, layout.margin(roster.holding(object)), object.id));
                }
            }
        }
        drop(objects);
        needy.sort_unstable();
        let batch: Vec<ObjectId> = needy.iter().take(BATCH).map(|(.., id)| *id).collect();
        self.heal(&batch, false, &mut |_| true)?;
        Ok(!batch.is_empty())
    }

    /// Heals these objects, and returns the bytes written. Flaws that only a scrub has seen are
    /// mended only `on_request`. `go_on` is asked before each. The caller holds the upkeep lock.
    pub(super) fn heal(
        &self,
        ids: &[ObjectId],
        on_request: bool,
        go_on: &mut dyn FnMut(&Object) -> bool,
    ) -> Result<u64, Error> {
        let (mut jobs, mut disowned) = (Vec::new(), false);
        let features = self.cluster.features();
        for id in ids {
            let Some(object) = self.state.lock().table.get(*id).map(|entry| entry.object.clone())
            else {
                continue;
            };
            let layout = self.cluster.layout(id.layout)?;
            let roster = self.cluster.roster(&layout);
            let targets = targets(&roster, &object, features, on_request || object.wants_healing());
            // A crash may leave the new file torn but of full size. So a node that has lost its file
            // is struck from the holders first, or that file would pass for the one that it once had.
            let lost = (targets & object.holders()) - roster.holding(&object);
            if !lost.is_empty() {
                object.set_holders(object.holders() - lost);
                self.holders_changed(&object);
                disowned = true;
            }
            if !targets.is_empty() {
                jobs.push((layout, object, targets));
            }
        }
        if disowned {
            self.sync()?;
        }
        let (mut written, mut beyond_mending) = (0, Vec::new());
        for (layout, object, targets) in jobs {
            if !go_on(&object) || self.state.lock().stopping {
                break;
            }
            match self.cluster.mend(
                &layout,
                &object,
                targets & self.cluster.roster(&layout).claimed(),
            ) {
                Ok(mended) => {
                    written += mended.len() as u64 * object.form(features).total_bytes();
                    self.holders_changed(&object);
                }
                Err(shares::Error::Undecodable) => beyond_mending.push(object.id),
                Err(error) => return Err(error.into()),
            }
        }
        self.reckon();
        self.salvage(&beyond_mending)?;
        if written > 0 || !beyond_mending.is_empty() {
            self.sync()?;
        }
        Ok(written)
    }

    /// Enters the files that nodes finished storing after their writer had gone on without them.
    pub(super) fn count_late_uploads(&self) {
        for member in self.cluster.members() {
            let late = std::mem::take(&mut member.state().late_uploads);
            for (node, id) in late {
                let object = self.state.lock().table.get(id).map(|entry| entry.object.clone());
                let slot = self.cluster.layout(id.layout).ok().and_then(|it| it.slot_of(node));
                if let Some((object, slot)) = object.zip(slot) {
                    object.add_holder(slot);
                    self.holders_changed(&object);
                }
            }
        }
    }

    fn holders_changed(&self, object: &Object) {
        let mut state = self.state.lock();
        state.record_holders(object);
        self.mark_dirty(&mut state);
    }

    /// For objects of which some stripe is lost: what is left moves out, so that the damage stays
    /// with the files that it hit, and metadata is written anew from memory.
    fn salvage(&self, ids: &[ObjectId]) -> Result<(), Error> {
        let mut state = self.state.lock();
        let now = self.moment(&state);
        let hits_metadata =
            ids.iter().any(|id| state.table.get(*id).is_some_and(|entry| entry.in_chain));
        ids.iter().for_each(|id| state.table.set_stuck(*id, now));
        drop(state);
        if hits_metadata {
            self.write_checkpoint()?;
        }
        // An absent node may well have what is lacking.
        if ids.is_empty() || self.is_short_of_nodes() { Ok(()) } else { self.relocate(ids) }
    }
}
