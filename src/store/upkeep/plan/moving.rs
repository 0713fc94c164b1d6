//! What is moved together, in which reads, and what a reshape does next.

use std::ops::Range;

use crate::store::index::span::Placement;

/// Dead bytes between live ones are read along if there are fewer than this.
const MAX_GAP_BYTES: u64 = 64 << 10;
const WINDOW_BYTES: u64 = 2 << 20;

/// The first objects whose live bytes fit in one object together, and at least one; oldest first.
pub fn one_batch<Id: Ord>(
    objects: impl IntoIterator<Item = (Id, u64)>,
    object_bytes: u64,
) -> Vec<Id> {
    let mut batch = Vec::new();
    let mut total = 0;
    for (id, live) in objects {
        total += live;
        if total > object_bytes && !batch.is_empty() {
            break;
        }
        batch.push(id);
    }
    batch.sort_unstable();
    batch
}

/// One read of an object, and the live pieces in it.
pub struct Window {
    pub offsets: Range<u64>,
    pub pieces: Vec<Placement>,
}

impl Window {
    fn can_take(&self, offset: u64) -> bool {
        (self.offsets.end..self.offsets.end + MAX_GAP_BYTES).contains(&offset)
            && self.offsets.start / WINDOW_BYTES == offset / WINDOW_BYTES
    }
}

pub fn windows(live: &[Placement]) -> Vec<Window> {
    let mut windows: Vec<Window> = Vec::new();
    for whole in live {
        let mut offset = whole.offset;
        while let Some(piece) = whole.part_at(offset..(offset + 1).next_multiple_of(WINDOW_BYTES)) {
            match windows.last_mut() {
                Some(window) if window.can_take(offset) => {
                    window.offsets.end = piece.offsets().end;
                    window.pieces.push(piece);
                }
                _ => windows.push(Window { offsets: piece.offsets(), pieces: vec![piece] }),
            }
            offset = piece.offsets().end;
        }
    }
    windows
}

/// The parts of `piece` that lie in no hole of its object. Holes are in order.
pub fn outside(piece: Placement, holes: &[Range<u64>]) -> Vec<Placement> {
    let mut parts = Vec::new();
    let mut from = 0;
    for hole in holes {
        parts.extend(piece.part_at(from..hole.start));
        from = from.max(hole.end);
    }
    parts.extend(piece.part_at(from..u64::MAX));
    parts
}

/// What is left in the layout that a reshape leaves.
#[derive(Clone, Copy, Default)]
pub struct Remains {
    /// A commit has announced the new layout, so that objects are written in it.
    pub is_announced: bool,
    pub has_metadata: bool,
    pub has_live_data: bool,
    /// Some of that data is not backed off.
    pub has_movable_data: bool,
    pub has_objects: bool,
    pub has_failed_commit: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Move {
    Checkpoint,
    Data,
    /// All data that is left could not be read.
    Blocked,
    /// To announce the new layout, or to drop what has been emptied.
    Commit,
    Retire,
}

pub fn next_move(remains: Remains) -> Move {
    match remains {
        Remains { is_announced: true, has_metadata: true, .. } => Move::Checkpoint,
        Remains { is_announced: true, has_movable_data: true, .. } => Move::Data,
        Remains { is_announced: true, has_live_data: true, .. } => Move::Blocked,
        Remains { has_objects: true, .. } | Remains { has_failed_commit: true, .. } => Move::Commit,
        Remains { .. } => Move::Retire,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Span;

    fn at(offset: u64, len: u64) -> Placement {
        Placement { span: Span::new(1000 + offset, len), offset }
    }

    #[test]
    fn a_batch_fills_one_object_and_is_never_empty() {
        assert_eq!(one_batch([(3, 40), (1, 60), (2, 1)], 100), [1, 3]);
        assert_eq!(one_batch([(7, 500), (1, 1)], 100), [7]);
    }

    #[test]
    fn near_pieces_share_a_read_and_no_read_crosses_a_window() {
        let far = 200 + MAX_GAP_BYTES;
        let windows = windows(&[at(0, 10), at(100, 100), at(far, WINDOW_BYTES)]);
        let offsets: Vec<_> = windows.iter().map(|window| window.offsets.clone()).collect();
        assert_eq!(offsets, [0..200, far..WINDOW_BYTES, WINDOW_BYTES..WINDOW_BYTES + far]);
        assert_eq!(windows[0].pieces, [at(0, 10), at(100, 100)]);
        assert_eq!(windows[2].pieces, [at(WINDOW_BYTES, far)]);
    }

    #[test]
    fn holes_are_left_out_of_a_piece() {
        assert_eq!(outside(at(10, 90), &[0..20, 50..60, 200..300]), [at(20, 30), at(60, 40)]);
        assert_eq!(outside(at(10, 90), &[0..50, 50..100]), []);
    }

    #[test]
    fn a_reshape_announces_then_moves_metadata_then_data_and_retires_last() {
        let mut remains = Remains {
            has_metadata: true,
            has_live_data: true,
            has_movable_data: true,
            has_objects: true,
            ..Remains::default()
        };
        assert_eq!(next_move(remains), Move::Commit);
        remains.is_announced = true;
        assert_eq!(next_move(remains), Move::Checkpoint);
        remains.has_metadata = false;
        assert_eq!(next_move(remains), Move::Data);
        remains.has_movable_data = false;
        assert_eq!(next_move(remains), Move::Blocked);
        remains.has_live_data = false;
        assert_eq!(next_move(remains), Move::Commit);
        remains.has_objects = false;
        assert_eq!(next_move(Remains { has_failed_commit: true, ..remains }), Move::Commit);
        assert_eq!(next_move(remains), Move::Retire);
    }
}
