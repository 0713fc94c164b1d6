//! Giving nodes the shares that they lack.

use std::sync::Arc;

use super::space::COMMIT_RESERVE_BYTES;
use super::{Error, Store};
use crate::shares::{self, Layout, Object, ObjectId, Roster, Slots};

/// So many objects are healed between two commits, which bounds what an interruption costs.
pub(super) const BATCH: usize = 16;

/// The slots that should get a new file of the object, and can take one.
fn targets(roster: &Roster, object: &Object, flaws_too: bool) -> Slots {
    let flawed = if flaws_too { object.flawed() } else { Slots::NONE };
    let lacking = roster.claimed() - (roster.holding(object) - flawed - roster.doubled(object));
    if lacking.is_empty() {
        return lacking;
    }
    let needed = object.file_bytes() + COMMIT_RESERVE_BYTES;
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

    /// Heals some of the objects that nodes missed or that reads found flawed, the worst off first.
    /// Says whether there were any. The caller holds the upkeep lock.
    pub(super) fn heal_some(&self) -> Result<bool, Error> {
        let state = self.state.lock();
        let now = self.moment(&state);
        let hopeful = state
            .table
            .entries()
            .filter(|entry| !entry.is_stuck(now) && (entry.live > 0 || entry.in_chain));
        let objects: Vec<Arc<Object>> = hopeful.map(|entry| entry.object.clone()).collect();
        drop(state);
        let mut needy = Vec::new();
        for (layout, roster) in self.rosters() {
            let own = objects.iter().filter(|object| object.id.layout == layout.id());
            let lacking =
                own.filter(|object| !targets(&roster, object, object.wants_healing()).is_empty());
            needy.extend(lacking.map(|object| (layout.margin(roster.holding(object)), object.id)));
        }
        drop(objects);
        needy.sort_unstable();
        let batch: Vec<ObjectId> = needy.iter().take(BATCH).map(|(_, id)| *id).collect();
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
        for id in ids {
            let Some(object) = self.state.lock().table.get(*id).map(|entry| entry.object.clone())
            else {
                continue;
            };
            let layout = self.cluster.layout(id.layout)?;
            let roster = self.cluster.roster(&layout);
            let targets = targets(&roster, &object, on_request || object.wants_healing());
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
                    written += mended.len() as u64 * object.file_bytes();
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
