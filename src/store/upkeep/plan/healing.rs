//! What is healed next.

use crate::store::space::reserve::HEALING_LEAVES_BYTES;

/// So many objects are healed between two commits, which bounds what an interruption costs.
pub const BATCH: usize = 16;

/// An object that some node should get.
pub struct Needy<Id> {
    pub id: Id,
    pub is_metadata: bool,
    /// How many more of its holders may be lost.
    pub margin: i64,
}

/// Metadata first, and then the worst off.
pub fn batch<Id: Ord + Copy>(mut needy: Vec<Needy<Id>>) -> Vec<Id> {
    needy.sort_unstable_by_key(|it| (!it.is_metadata, it.margin, it.id));
    needy.iter().take(BATCH).map(|it| it.id).collect()
}

/// Whether a node can take so many bytes, and still the commits that would delete something.
pub fn has_room(free_bytes: Option<u64>, bytes: u64) -> bool {
    free_bytes.is_none_or(|free| free >= bytes + HEALING_LEAVES_BYTES)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn metadata_comes_first_and_then_the_data_that_is_nearest_to_loss() {
        let data = |id, margin| Needy { id, is_metadata: false, margin };
        let mut needy: Vec<_> = (1..=20).map(|id| data(id, 1)).collect();
        needy.extend([data(30, 0), Needy { id: 40, is_metadata: true, margin: 2 }]);
        let batch = batch(needy);
        assert_eq!(batch[..4], [40, 30, 1, 2]);
        assert_eq!(batch.len(), BATCH);
    }

    #[test]
    fn healing_leaves_the_reserve_alone() {
        assert!(has_room(Some(HEALING_LEAVES_BYTES + 10), 10));
        assert!(!has_room(Some(HEALING_LEAVES_BYTES + 10), 11));
        assert!(has_room(None, 11));
    }
}
