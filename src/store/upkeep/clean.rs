//! Winning back the space of dead data.

use super::context::UpkeepLock;
use super::plan::cleaning::{self, Candidate, Conditions, Urgency};
use super::relocate;
use crate::shares::ObjectId;
use crate::store::error::Error;
use crate::store::index::backoff::Moment;
use crate::store::state::State;

/// Cleans about one object's worth, and says whether there was anything worth cleaning.
pub fn next_batch(lock: &mut UpkeepLock<'_>, urgency: Urgency) -> Result<bool, Error> {
    let log = lock.log();
    let is_degraded = lock.writer().is_short_of_nodes();
    let state = log.lock();
    let candidates = candidates(&state, log.moment(&state));
    let conditions = Conditions {
        urgency,
        is_degraded,
        live: state.index.live(),
        available: state.budget.available(),
        object_bytes: state.budget.object_bytes(),
    };
    drop(state);
    let victims = cleaning::victims(candidates, conditions);
    relocate::objects(lock, &victims)?;
    Ok(!victims.is_empty())
}

fn candidates(state: &State, now: Moment) -> Vec<Candidate<ObjectId>> {
    let mut candidates = Vec::new();
    for entry in state.index.entries() {
        // Moving data out of these would free nothing.
        let stays = entry.in_chain || state.earlier.is_anchored(entry.id());
        if entry.live > 0 && !stays && !entry.is_backed_off(now) {
            candidates.push(Candidate {
                id: entry.id(),
                live: entry.live,
                dead: entry.dead(),
                payload: entry.payload,
                age: state.tenure.next_serial().saturating_sub(entry.id().serial),
            });
        }
    }
    candidates
}
