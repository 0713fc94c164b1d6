//! Writes the tree as the records of a checkpoint.

use super::{Extent, Tree};
use crate::fs::record::{self, Change};
use crate::fs::table::Lifetime;
use crate::store::{self, Sink};

/// A record is closed once it may have reached this size. Small records keep what a lost stripe
/// costs close to what it held.
const RECORD_BYTES: usize = 4 << 10;
/// The most that a row takes apart from its name and value, with a `Restore` before it.
const ROW_BYTES: usize = 144;

/// Gathers changes into records.
struct Writer<'a, 'b> {
    sink: Sink<'b>,
    changes: Vec<Change<'a>>,
    bytes: usize,
    lifetime: Option<Lifetime>,
}

impl<'a> Writer<'a, '_> {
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
        let mut writer = Writer { sink, changes: Vec::new(), bytes: 0, lifetime: None };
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

    /// About the size of an image, from the usual size of each kind of row.
    pub fn image_bytes(&self) -> u64 {
        60 * self.inodes.rows()
            + 14 * self.entries.rows()
            + 18 * self.extents.rows()
            + 30 * self.values.rows()
            + self.text_bytes
    }
}
