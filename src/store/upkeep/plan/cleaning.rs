//! What is cleaned next.

use super::moving;
use crate::shares::BLOCK_BYTES;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    /// Writers are at work, and garbage that is left alone may yet die whole.
    Busy,
    Idle,
    /// A writer is waiting for space.
    Pressed,
}

/// An object that the cleaner may move.
#[derive(Clone, Copy)]
pub struct Candidate<Id> {
    pub id: Id,
    pub live: u64,
    pub dead: u64,
    /// How many objects have been written since.
    pub age: u64,
}

impl<Id> Candidate<Id> {
    /// Benefit over cost: space won, weighted by how long the rest has stayed, over bytes moved.
    fn score(&self) -> f64 {
        self.dead as f64 * (self.age as f64).sqrt() / self.live as f64
    }
}

/// The state of the volume as a whole.
#[derive(Clone, Copy)]
pub struct Conditions {
    pub urgency: Urgency,
    /// While a node is away, moved data would lose that node's share, and add to what it missed.
    pub is_degraded: bool,
    pub live: u64,
    /// In the objects that the cleaner may move.
    pub dead: u64,
    pub available: u64,
    pub object_bytes: u64,
}

/// How much waste is put up with.
struct Tolerance {
    dead_bytes: u64,
    small_objects: usize,
}

impl Conditions {
    pub fn has_too_much_waste(self) -> bool {
        self.dead > tolerance(self).dead_bytes
    }

    pub fn is_worth_it<Id>(self, object: &Candidate<Id>) -> bool {
        let least_gain = if self.urgency == Urgency::Pressed { BLOCK_BYTES as u64 } else { 0 };
        object.dead > (object.live + object.dead) / 32 && object.dead >= least_gain
    }

    /// Objects with fewer live bytes are joined.
    pub fn small_bytes(self) -> u64 {
        self.object_bytes / 8
    }
}

fn tolerance(conditions: Conditions) -> Tolerance {
    let Conditions { urgency, is_degraded, live, dead, available, object_bytes } = conditions;
    let (dead_bytes, small_objects) = match urgency {
        Urgency::Pressed => (0, 4),
        _ if available < dead.min(8 * object_bytes) => (object_bytes, 64),
        Urgency::Idle if !is_degraded => (live / 16 + object_bytes / 256, 16),
        Urgency::Idle | Urgency::Busy => (live + 8 * object_bytes, 64),
    };
    Tolerance { dead_bytes, small_objects }
}

/// About one object's worth: those that win most space, or else small ones to be joined.
pub fn victims<Id: Ord>(mut candidates: Vec<Candidate<Id>>, conditions: Conditions) -> Vec<Id> {
    let is_worth_it = |it: &Candidate<Id>| conditions.is_worth_it(it);
    if conditions.has_too_much_waste() && candidates.iter().any(is_worth_it) {
        candidates.retain(is_worth_it);
        candidates.sort_by(|a, b| b.score().total_cmp(&a.score()));
    } else {
        candidates.retain(|it| it.live < conditions.small_bytes());
        if candidates.len() <= tolerance(conditions).small_objects {
            return Vec::new();
        }
    }
    moving::one_batch(candidates.into_iter().map(|it| (it.id, it.live)), conditions.object_bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;
    const IDLE: Conditions = Conditions {
        urgency: Urgency::Idle,
        is_degraded: false,
        live: 32 * MIB,
        dead: 30 * MIB,
        available: 1000 * MIB,
        object_bytes: 16 * MIB,
    };

    fn object(id: u32, live: u64, dead: u64, age: u64) -> Candidate<u32> {
        Candidate { id, live, dead, age }
    }

    #[test]
    fn the_most_garbage_for_the_least_work_goes_first_and_age_breaks_a_tie() {
        let objects = vec![object(1, 15 * MIB, MIB, 9), object(2, 10 * MIB, 6 * MIB, 9)];
        assert_eq!(victims(objects, IDLE), [2]);
        let objects = vec![object(1, 10 * MIB, 6 * MIB, 1), object(2, 10 * MIB, 6 * MIB, 9)];
        assert_eq!(victims(objects, IDLE), [2]);
    }

    #[test]
    fn garbage_waits_while_writers_work_or_a_node_is_away_unless_space_is_short() {
        let objects = || vec![object(1, MIB, 15 * MIB, 1), object(2, MIB, 15 * MIB, 1)];
        let busy = Conditions { urgency: Urgency::Busy, ..IDLE };
        assert_eq!(victims(objects(), IDLE), [1, 2]);
        assert!(victims(objects(), busy).is_empty());
        assert!(victims(objects(), Conditions { is_degraded: true, ..IDLE }).is_empty());
        assert_eq!(victims(objects(), Conditions { available: MIB, ..busy }), [1, 2]);
    }

    #[test]
    fn a_waiting_writer_gets_no_move_that_frees_less_than_a_block() {
        let pressed = Conditions { urgency: Urgency::Pressed, ..IDLE };
        assert!(victims(vec![object(1, 100, 4095, 1)], pressed).is_empty());
        assert_eq!(victims(vec![object(1, 100, 4096, 1)], pressed), [1]);
    }

    #[test]
    fn small_objects_are_joined_once_there_are_many() {
        let small = |count| (0..count).map(|id| object(id, 4096, 0, 1)).collect();
        assert!(victims(small(16), IDLE).is_empty());
        assert_eq!(victims(small(17), IDLE).len(), 17);
    }
}
