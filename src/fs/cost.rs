//! What a change asks of the log. It is judged by what it does, and not by which call made it.

use super::error::Error;
use super::limits::{MAX_FILE_BYTES, WINDOW_BYTES};
use super::record::Change;
use super::tree::{ReferenceChanges, Tree};
use crate::store::{Need, Store};

/// A change adds no more to a checkpoint than its record and this: the rows that it splits, and
/// the copy of an inode that a snapshot sees.
const SIDE_EFFECT_BYTES: u64 = 256;
/// The most that a write's record has for its inode, and for each extent.
const WRITE_RECORD_BYTES: u64 = 128;
/// A change that adds rows counts as a deletion if it frees so much data.
const LEAST_GAIN_BYTES: u64 = 4096;
/// The log may leave a gap of so many bytes before appended data.
const GAP_BYTES: u64 = 4096;

/// The log puts its length before it.
pub fn in_journal(record: &[u8]) -> u64 {
    4 + record.len() as u64
}

fn at_most(changes: u64, records: u64) -> Need {
    Need { records, growth: (records + changes * SIDE_EFFECT_BYTES) as i64, ..Need::default() }
}

fn if_room(store: &Store, need: Need) -> Result<Need, Error> {
    if store.has_room_for(need) { Ok(need) } else { Err(Error::RoomNeeded(need)) }
}

/// What a write of so many bytes needs, if there is room for it.
pub fn admit_write(store: &Store, len: u64) -> Result<Need, Error> {
    let changes = len / WINDOW_BYTES + 3;
    if_room(store, Need { data: len + GAP_BYTES, ..at_most(changes, changes * WRITE_RECORD_BYTES) })
}

/// What `changes` need, whose `records` take so many bytes, if there is room for them. Only when space is short
/// are they tried out on a copy of the tree.
pub fn admit(
    store: &Store,
    tree: &Tree,
    changes: &[Change<'_>],
    records: u64,
) -> Result<Need, Error> {
    let most = at_most(changes.len() as u64, records);
    // A snapshot may make the lifetime of every row longer to write.
    let is_bounded = !changes.iter().any(|it| matches!(it, Change::CreateSnapshot { .. }));
    if is_bounded && store.has_room_for(most) {
        return Ok(most);
    }
    let mut after = tree.clone();
    let mut references = ReferenceChanges::default();
    changes.iter().for_each(|change| after.apply(change, &mut references));
    let growth = after.image_bytes() as i64 - tree.image_bytes() as i64;
    let freed = store.freed_by(&mut references.released.into_iter()) + orphaned_bytes(changes);
    let removes = is_deletion(changes) || freed >= LEAST_GAIN_BYTES || (freed > 0 && growth <= 0);
    if_room(store, Need { data: 0, records, growth, removes: removes.then_some(freed) })
}

/// The data of the files that lose their last name, which goes when they are closed.
fn orphaned_bytes(changes: &[Change<'_>]) -> u64 {
    if !changes.iter().any(|change| matches!(change, Change::RemoveEntry { .. })) {
        return 0;
    }
    let stored = |change: &Change<'_>| match change {
        Change::SetInode { inode, .. } if inode.links == 0 => inode.stored,
        _ => 0,
    };
    changes.iter().map(stored).fold(0, u64::saturating_add)
}

/// Whether they take something away, and put nothing in its place. A snapshot may still hold it.
fn is_deletion(changes: &[Change<'_>]) -> bool {
    let mut any_removed = false;
    for change in changes {
        match change {
            Change::RemoveInode { .. }
            | Change::RemoveEntry { .. }
            | Change::RemoveValue { .. }
            | Change::RemoveExtents { end: MAX_FILE_BYTES, .. }
            | Change::DeleteSnapshot { .. } => any_removed = true,
            Change::SetInode { .. } | Change::RemoveExtents { .. } => {}
            _ => return false,
        }
    }
    any_removed
}
