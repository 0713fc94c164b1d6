//! Winning back the space of dead data.

use super::context::UpkeepLock;
use super::plan::cleaning::{self, Candidate, Conditions, Urgency};
use super::relocate;
use crate::shares::ObjectId;
use crate::store::error::Error;
use crate::store::index::deferral::Moment;
use crate::store::index::waste::Usage;
use crate::store::reconnect::is_short_of_nodes;
use crate::store::state::State;

/// From one list.
const MOST_VICTIMS: usize = 512;

/// Cleans about one object's worth, and says whether there was anything worth cleaning.
pub fn next_batch(lock: &mut UpkeepLock<'_>, urgency: Urgency) -> Result<bool, Error> {
    let log = lock.log();
    let is_degraded = is_short_of_nodes(lock.log());
    let state = log.lock();
    let conditions = Conditions {
        urgency,
        is_degraded,
        live: state.index.live(),
        dead: state.index.waste().dead_from(state.earlier.first_unanchored()),
        available: state.budget.available(),
        object_bytes: state.budget.object_bytes(),
    };
    let has_room = |ids: &[ObjectId]| relocate::has_room(&state, log.cluster.features(), ids);
    let mut candidates = candidates(&state, conditions, log.moment(&state));
    let mut victims = cleaning::victims(candidates.clone(), conditions);
    if !victims.is_empty() && !has_room(&victims) {
        candidates.retain(|it| has_room(&[it.id]));
        victims = cleaning::victims(candidates, conditions);
        while victims.len() > 1 && !has_room(&victims) {
            victims.truncate(victims.len() / 2);
        }
    }
    drop(state);
    relocate::objects(lock, &victims)?;
    Ok(!victims.is_empty())
}

/// The planner's choice is among the first few of each of the index's lists.
fn candidates(state: &State, conditions: Conditions, now: Moment) -> Vec<Candidate<ObjectId>> {
    // Moving data out of an anchored object would free nothing.
    let first = state.earlier.first_unanchored();
    let may_move = |it: &Usage| it.id.serial >= first && !state.index.is_backed_off(it.id, now);
    let candidate = |Usage { id, live, dead }| {
        let age = state.authority.next_serial().saturating_sub(id.serial);
        Candidate { id, live, dead, age }
    };
    let waste = state.index.waste();
    let small = waste.smaller_than(conditions.small_bytes()).filter(may_move);
    let mut candidates: Vec<_> = small.take(MOST_VICTIMS).map(candidate).collect();
    for grade in waste.wasteful_from(first).filter(|_| conditions.has_too_much_waste()) {
        let worthy = grade.filter(may_move).map(candidate).filter(|it| conditions.is_worth_it(it));
        let mut live = 0;
        for object in worthy.take(MOST_VICTIMS) {
            candidates.push(object);
            live += object.live;
            if live > conditions.object_bytes {
                break;
            }
        }
    }
    candidates.sort_unstable_by_key(|it| it.id);
    candidates.dedup_by_key(|it| it.id);
    candidates
}
