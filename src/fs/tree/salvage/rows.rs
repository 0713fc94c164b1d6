//! Finds the rows in a part of a checkpoint's record.
//!
//! A checkpoint lists its tables one after the other. Each has its live rows in the order of their
//! keys, and then its past rows.

use std::collections::BTreeSet;

use crate::base::wire;
use crate::fs::record::Change;
use crate::fs::table::Lifetime;
use crate::fs::tree::apply::is_well_formed;

/// Every row but a value is shorter than this, with a `Restore` before it.
const SHORT_ROW_BYTES: usize = 320;
/// Fewer rows in order than this might be other bytes that look like rows.
const LEAST_ROWS: usize = 8;

/// In the order of a checkpoint.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum TableName {
    #[default]
    Inodes,
    Entries,
    Extents,
    Values,
}

/// Where a row stands in a checkpoint: its table, and the numbers of its key.
pub fn place(change: &Change<'_>) -> Option<(TableName, u64, u64)> {
    match *change {
        Change::SetInode { number, .. } => Some((TableName::Inodes, number, 0)),
        Change::SetEntry { key, .. } => Some((TableName::Entries, key.directory, key.position)),
        Change::SetExtent { number, offset, span } => {
            Some((TableName::Extents, number, offset.saturating_add(span.len)))
        }
        Change::SetValue { number, .. } => Some((TableName::Values, number, 0)),
        _ => None,
    }
}

pub struct SalvagedRow<'a> {
    /// That of a `Restore` directly before it.
    pub lifetime: Option<Lifetime>,
    pub change: Change<'a>,
    place: (TableName, u64, u64),
    end: usize,
}

impl SalvagedRow<'_> {
    pub fn table(&self) -> TableName {
        self.place.0
    }

    /// Rows that are read from a wrong offset repeat their keys or overlap, which ends the reading.
    fn may_follow(&self, earlier: &SalvagedRow<'_>) -> bool {
        let is_past = self.lifetime.is_some_and(|lifetime| lifetime.died.is_some());
        let is_later = match self.change {
            Change::SetExtent { number, offset, .. } => {
                (TableName::Extents, number, offset) >= earlier.place
            }
            Change::SetValue { .. } => self.place >= earlier.place,
            _ => self.place > earlier.place,
        };
        is_later || (is_past && self.table() == earlier.table())
    }
}

/// The change at `start`, and where it ends.
fn change_at(bytes: &[u8], start: usize) -> Option<(Change<'_>, usize)> {
    let rest = bytes.get(start..)?;
    let change = wire::decode_prefix(rest).ok().filter(is_well_formed)?;
    let encoded = wire::encode(&change).ok()?;
    rest.starts_with(&encoded).then_some((change, start + encoded.len()))
}

fn row_at(bytes: &[u8], start: usize) -> Option<SalvagedRow<'_>> {
    let (lifetime, (change, end)) = match change_at(bytes, start)? {
        (Change::Restore(lifetime), end) => (Some(lifetime), change_at(bytes, end)?),
        row => (None, row),
    };
    Some(SalvagedRow { lifetime, change, place: place(&change)?, end })
}

/// The whole changes in the first bytes of a record.
pub fn in_start(bytes: &[u8]) -> Vec<Change<'_>> {
    let count = wire::decode_prefix::<u64>(bytes).and_then(|count| wire::encode(&count));
    let mut at = count.map_or(bytes.len(), |count| count.len());
    let mut changes = Vec::new();
    while let Some((change, end)) = change_at(bytes, at) {
        changes.push(change);
        at = end;
    }
    changes
}

/// The rows that are sure to be such, in bytes that start anywhere in a record. None can be of a
/// table before `least`.
pub fn in_rest(bytes: &[u8], least: TableName) -> Vec<SalvagedRow<'_>> {
    let Some(mut at) = sure_start(bytes, least) else { return Vec::new() };
    let mut rows: Vec<SalvagedRow<'_>> = Vec::new();
    while let Some(row) = row_at(bytes, at) {
        if row.table() < least || rows.last().is_some_and(|last| !row.may_follow(last)) {
            break;
        }
        at = row.end;
        rows.push(row);
    }
    // The last may have been read from the start of another record.
    if at < bytes.len() {
        rows.pop();
    }
    if rows.len() < LEAST_ROWS { Vec::new() } else { rows }
}

/// An offset at which a row starts. One starts among the first few bytes, but others there may look
/// as if one did. So rows are read from each of them, until all readings have failed or met.
fn sure_start(bytes: &[u8], least: TableName) -> Option<usize> {
    let mut starts: BTreeSet<usize> = (0..SHORT_ROW_BYTES).collect();
    while starts.len() > 1 {
        let start = starts.pop_first()?;
        let Some(row) = row_at(bytes, start).filter(|row| row.table() >= least) else { continue };
        // A false reading of a long value would pass over all the rows that it seems to hold.
        let is_short = row.end - start <= SHORT_ROW_BYTES;
        if is_short && row_at(bytes, row.end).is_some_and(|next| next.may_follow(&row)) {
            starts.insert(row.end);
        }
    }
    starts.pop_first()
}
