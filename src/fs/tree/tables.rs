//! The tables, and reading them.
//!
//! Replay checks each change alone, and not how they fit together. Instead the readers here cope
//! with any rows at all:
//! - An entry counts only if its inode exists.
//! - An entry for a directory counts only if it is that directory's `home`, and the root has none.
//!   So what can be reached from the root is a tree: it has no cycle and no shared branch.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hasher};
use std::ops::Range;
use std::sync::Arc;

use crate::fs::limits::{NUMBER_BITS, POSITION_BITS, POSITION_END};
use crate::fs::map::Map;
use crate::fs::name::CompactName;
use crate::fs::record::{EntryKey, Inode};
use crate::fs::table::{Era, Lifetime, Table};
use crate::fs::types::{FileKind, InodeId, Time, View};
use crate::store::Span;

/// The name of the value that holds a symbolic link's target. No extended attribute can have it.
pub const TARGET: &[u8] = b"";

#[derive(Clone)]
pub struct Tree {
    pub(super) inodes: Table<u64, Inode>,
    /// In the order of creation, which is also that of their inodes and their data in the log.
    pub(super) entries: Table<EntryKey, EntryRow>,
    /// Finds an entry by its name; see `index_key`. Derived from `entries`, and never stored.
    pub(super) index: Table<u128, ()>,
    /// By inode and the offset of the extent's end. Each row holds one reference to its span.
    pub(super) extents: Table<(u64, u64), Span>,
    pub(super) values: Table<(u64, CompactName), Arc<[u8]>>,
    /// By the generation that each ended.
    pub(super) snapshots: Map<u32, SnapshotRow>,
    pub(super) snapshots_by_name: Map<CompactName, u32>,
    pub(super) era: Era,
    pub(super) next_number: u64,
    /// The most that `snapshots` take in a checkpoint.
    pub(super) snapshot_bytes: u64,
}

#[derive(Clone, PartialEq)]
pub(super) struct EntryRow {
    pub name: CompactName,
    pub number: u64,
}

#[derive(Clone)]
pub struct SnapshotRow {
    pub name: CompactName,
    pub created: Time,
}

/// An entry that counts, with its inode.
#[derive(Clone, Copy)]
pub struct Child<'a> {
    pub key: EntryKey,
    pub name: &'a [u8],
    pub number: u64,
    pub inode: &'a Inode,
}

impl Default for Tree {
    fn default() -> Self {
        Self {
            inodes: Table::default(),
            entries: Table::default(),
            index: Table::default(),
            extents: Table::default(),
            values: Table::default(),
            snapshots: Map::default(),
            snapshots_by_name: Map::default(),
            era: Era { generation: 1, newest_snapshot: 0 },
            next_number: InodeId::ROOT.0,
            snapshot_bytes: 0,
        }
    }
}

/// The directory, 48 bits of the name's hash, and the position.
pub(super) fn index_key(key: EntryKey, name: &[u8]) -> u128 {
    const HASH_BITS: u32 = u128::BITS - NUMBER_BITS - POSITION_BITS;
    let mut hasher = DefaultHasher::new();
    hasher.write(name);
    let hash = hasher.finish() >> (u64::BITS - HASH_BITS);
    (u128::from(key.directory) << HASH_BITS | u128::from(hash)) << POSITION_BITS
        | u128::from(key.position)
}

pub(super) fn values_of(number: u64) -> Range<(u64, CompactName)> {
    (number, CompactName::new(b""))..(number + 1, CompactName::new(b""))
}

impl Tree {
    pub fn generation(&self) -> u32 {
        self.era.generation
    }

    pub fn next_number(&self) -> u64 {
        self.next_number
    }

    /// How many inodes are held, for the live tree and for snapshots.
    pub fn inode_count(&self) -> u64 {
        self.inodes.rows()
    }

    pub fn inode(&self, view: View, number: u64) -> Option<&Inode> {
        match view {
            View::Snapshot(generation) if self.snapshots.get(&generation).is_none() => None,
            _ => self.inodes.get(view, &number),
        }
    }

    pub fn live_numbers(&self) -> impl Iterator<Item = u64> {
        self.inodes.range(View::Live, 0..u64::MAX).map(|(number, _)| *number)
    }

    /// The live inodes that have no name.
    pub fn orphans(&self) -> impl Iterator<Item = u64> {
        let live = self.inodes.range(View::Live, InodeId::ROOT.0 + 1..u64::MAX);
        live.filter(|(_, inode)| inode.links == 0).map(|(number, _)| *number)
    }

    pub(super) fn child<'a>(
        &'a self,
        view: View,
        key: EntryKey,
        entry: &'a EntryRow,
    ) -> Option<Child<'a>> {
        let inode = self.inodes.get(view, &entry.number)?;
        let counts = inode.kind != FileKind::Directory || inode.home == key;
        counts.then_some(Child { key, name: &entry.name, number: entry.number, inode })
    }

    pub fn find(&self, view: View, directory: u64, name: &[u8]) -> Option<Child<'_>> {
        let first = index_key(EntryKey { directory, position: 0 }, name);
        let keys = first..first.saturating_add(POSITION_END.into());
        self.index.range(view, keys).find_map(|(key, ())| {
            let key = EntryKey { directory, position: (key - first) as u64 };
            let entry = self.entries.get(view, &key).filter(|entry| *entry.name == *name)?;
            self.child(view, key, entry)
        })
    }

    /// The entries of a directory that come after the given key.
    pub fn children(&self, view: View, after: EntryKey) -> impl Iterator<Item = Child<'_>> {
        let keys = EntryKey { position: after.position + 1, ..after }..EntryKey {
            position: POSITION_END,
            ..after
        };
        let entries = self.entries.range(view, keys);
        entries.filter_map(move |(key, entry)| self.child(view, *key, entry))
    }

    /// That of a directory's last live entry, or 0.
    pub fn last_position(&self, directory: u64) -> u64 {
        let last = self.entries.live_key_before(&EntryKey { directory, position: POSITION_END });
        last.filter(|key| key.directory == directory).map_or(0, |key| key.position)
    }

    /// The key after all the live entries of a directory, unless positions have run out.
    pub fn free_key(&self, directory: u64) -> Option<EntryKey> {
        let position = self.last_position(directory) + 1;
        Some(EntryKey { directory, position }).filter(|key| key.position < POSITION_END)
    }

    /// A directory and those above it, each with its inode. It ends even where `home`s form a ring.
    pub fn ancestors(&self, view: View, directory: u64) -> impl Iterator<Item = (u64, &Inode)> {
        let step = move |number| Some((number, self.inodes.get(view, &number)?));
        std::iter::successors(step(directory), move |(_, inode)| step(inode.home.directory))
            .take(self.inodes.rows() as usize)
    }

    pub fn value(&self, view: View, number: u64, name: &[u8]) -> Option<&[u8]> {
        self.values.get(view, &(number, CompactName::new(name))).map(|value| &**value)
    }

    pub fn xattr_names(&self, view: View, number: u64) -> impl Iterator<Item = &[u8]> {
        let names = self.values.range(view, values_of(number)).map(|((_, name), _)| &**name);
        names.filter(|name| *name != TARGET)
    }

    /// The snapshots that ended `generation` or a later one, oldest first.
    pub fn snapshots_from(&self, generation: u32) -> impl Iterator<Item = (u32, &SnapshotRow)> {
        self.snapshots
            .starting_at(&generation)
            .map(|(generation, snapshot)| (*generation, snapshot))
    }

    pub fn snapshot_named(&self, name: &[u8]) -> Option<u32> {
        self.snapshots_by_name.get(&CompactName::new(name)).copied()
    }

    /// For each snapshot that has any, the spans of the extents that it alone sees.
    pub fn exclusive_spans(&self) -> BTreeMap<u32, Vec<Span>> {
        let mut spans = BTreeMap::<_, Vec<_>>::new();
        for (_, lifetime, span) in self.extents.past_versions() {
            let mut viewers = viewers(&self.snapshots, lifetime);
            if let (Some(only), None) = (viewers.next(), viewers.next()) {
                spans.entry(only).or_default().push(*span);
            }
        }
        spans
    }
}

/// The snapshots that see a row.
pub(super) fn viewers(
    snapshots: &Map<u32, SnapshotRow>,
    lifetime: Lifetime,
) -> impl Iterator<Item = u32> {
    let later = snapshots.starting_at(&lifetime.born).map(|(generation, _)| *generation);
    later.take_while(move |generation| lifetime.includes(View::Snapshot(*generation)))
}
