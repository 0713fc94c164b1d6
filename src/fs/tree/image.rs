//! Writes the tree as the records of a checkpoint.

use std::sync::Arc;

use super::extents::Extent;
use super::tables::{EntryRow, Tree};
use crate::base::wire::uint_bytes;
use crate::fs::name::CompactName;
use crate::fs::record::{self, Change, EntryKey, Inode};
use crate::fs::table::{Lifetime, Stored};
use crate::fs::types::Time;
use crate::store::{self, Sink, Span};

/// A record is closed once it may have reached this size. Small records keep what a lost stripe
/// costs close to what it held.
const RECORD_BYTES: usize = 4 << 10;
/// The most that a row takes apart from its name and value, with a `Restore` before it.
const ROW_BYTES: usize = 144;
/// The most that these take: a record's length, count and first lifetime; the counters; and a
/// snapshot without its name.
const FRAME_BYTES: u64 = 8;
const ADVANCE_BYTES: u64 = 15;
const SNAPSHOT_BYTES: u64 = 20;

/// Gathers changes into records.
struct ImageWriter<'a, 'b> {
    sink: Sink<'b>,
    changes: Vec<Change<'a>>,
    bytes: usize,
    lifetime: Option<Lifetime>,
}

impl<'a> ImageWriter<'a, '_> {
    /// `text` is the length of the change's name and value.
    fn push(&mut self, change: Change<'a>, text: usize) -> Result<(), store::Error> {
        self.changes.push(change);
        self.bytes += ROW_BYTES + text;
        if self.bytes < RECORD_BYTES { Ok(()) } else { self.flush() }
    }

    fn row(
        &mut self,
        lifetime: Lifetime,
        row: Change<'a>,
        text: usize,
    ) -> Result<(), store::Error> {
        if self.lifetime.replace(lifetime) != Some(lifetime) {
            self.changes.push(Change::Restore(lifetime));
        }
        self.push(row, text)
    }

    fn flush(&mut self) -> Result<(), store::Error> {
        let record = record::encode(&self.changes);
        self.changes.clear();
        self.bytes = 0;
        self.lifetime = None;
        (self.sink)(&record)
    }
}

impl Tree {
    /// Emits records that rebuild this tree from nothing. `salvage::rows` relies on their order.
    pub fn write_image(&self, sink: Sink<'_>) -> Result<(), store::Error> {
        let mut writer = ImageWriter { sink, changes: Vec::new(), bytes: 0, lifetime: None };
        for (&generation, snapshot) in self.snapshots.iter() {
            let name = &*snapshot.name;
            let created = snapshot.created;
            writer.push(Change::CreateSnapshot { generation, name, created }, name.len())?;
        }
        let generation = self.era.generation;
        let next_number = self.next_number;
        writer.push(Change::Advance { generation, next_number }, 0)?;
        for (&number, lifetime, &inode) in self.inodes.versions() {
            writer.row(lifetime, Change::SetInode { number, inode }, 0)?;
        }
        for (&key, lifetime, entry) in self.entries.versions() {
            let name = &*entry.name;
            let number = entry.number;
            writer.row(lifetime, Change::SetEntry { key, name, number }, name.len())?;
        }
        for (&(number, end), lifetime, &span) in self.extents.versions() {
            let offset = Extent::ending_at(end, span).offset;
            writer.row(lifetime, Change::SetExtent { number, offset, span }, 0)?;
        }
        for ((number, name), lifetime, value) in self.values.versions() {
            let row = Change::SetValue { number: *number, name, value };
            writer.row(lifetime, row, name.len() + value.len())?;
        }
        if writer.changes.is_empty() { Ok(()) } else { writer.flush() }
    }

    /// The most that an image takes, with the length before each of its records. It is close, since
    /// the nodes keep room for it.
    pub fn image_bytes(&self) -> u64 {
        let rows =
            self.inodes.rows() + self.entries.rows() + self.extents.rows() + self.values.rows();
        let plain = self.inodes.image_bytes()
            + self.entries.image_bytes()
            + self.extents.image_bytes()
            + self.values.image_bytes()
            + self.snapshot_bytes;
        // Before the first snapshot all rows have one lifetime. After it, any row may have its own.
        let lifetime = match self.era.generation {
            1 => 0,
            generation => 2 + 2 * uint_bytes(generation.into()),
        };
        // As the writer counts them, which takes a snapshot for a row.
        let counted = plain + (rows + self.snapshot_bytes / SNAPSHOT_BYTES + 1) * ROW_BYTES as u64;
        let records = counted / RECORD_BYTES as u64;
        plain + rows * lifetime + (records + 1) * FRAME_BYTES + ADVANCE_BYTES
    }
}

fn sum_of(numbers: &[u64]) -> u64 {
    numbers.iter().copied().map(uint_bytes).sum()
}

fn text_bytes(text: &[u8]) -> u64 {
    uint_bytes(text.len() as u64) + text.len() as u64
}

/// Its nanoseconds count in full, so that a new time makes no row larger by chance.
fn time_bytes(time: Time) -> u64 {
    uint_bytes(time.seconds().unsigned_abs().saturating_mul(2)) + 5
}

pub(super) fn snapshot_bytes(name: &[u8]) -> u64 {
    SNAPSHOT_BYTES + text_bytes(name)
}

impl Stored<u64> for Inode {
    fn image_bytes(&self, number: &u64) -> u64 {
        let small = [self.permissions.into(), self.links, self.uid, self.gid].map(u64::from);
        let large = [*number, self.size, self.stored, self.home.directory, self.home.position];
        let times = [self.accessed, self.modified, self.changed, self.created].map(time_bytes);
        2 + sum_of(&small) + sum_of(&large) + times.iter().sum::<u64>()
    }
}

impl Stored<EntryKey> for EntryRow {
    fn image_bytes(&self, key: &EntryKey) -> u64 {
        1 + sum_of(&[key.directory, key.position, self.number]) + text_bytes(&self.name)
    }
}

impl Stored<(u64, u64)> for Span {
    fn image_bytes(&self, (number, end): &(u64, u64)) -> u64 {
        1 + sum_of(&[*number, end - self.len, self.start.0, self.len])
    }
}

impl Stored<(u64, CompactName)> for Arc<[u8]> {
    fn image_bytes(&self, (number, name): &(u64, CompactName)) -> u64 {
        1 + uint_bytes(*number) + text_bytes(name) + text_bytes(self)
    }
}

/// The index of names is not stored.
impl Stored<u128> for () {
    fn image_bytes(&self, _: &u128) -> u64 {
        0
    }
}
