//! Checks changes, and applies them to the tree.

use super::extents::ReferenceChanges;
use super::image;
use super::tables::{EntryRow, SnapshotRow, Tree, index_key, values_of, viewers};
use crate::base::wire;
use crate::fs::limits::{
    GENERATION_END, MAX_FILE_BYTES, MAX_NAME_BYTES, MAX_XATTR_BYTES, NUMBER_END, POSITION_END,
    WINDOW_BYTES,
};
use crate::fs::name::{self, CompactName};
use crate::fs::record::{Change, EntryKey};
use crate::fs::table::{Fate, Lifetime};
use crate::fs::types::{FileKind, InodeId, SNAPSHOTS_NAME, Time, View};

const ROOT: u64 = InodeId::ROOT.0;

/// Whether a change is within the format's bounds. Passing this is all that `Tree::apply` asks.
pub(super) fn is_well_formed(change: &Change<'_>) -> bool {
    let is_number = |number| (ROOT..NUMBER_END).contains(&number);
    let is_key =
        |key: EntryKey| is_number(key.directory) && (1..POSITION_END).contains(&key.position);
    match *change {
        Change::SetInode { number, inode } => {
            let is_root = inode.kind == FileKind::Directory && inode.home == EntryKey::default();
            is_number(number)
                && (number != ROOT || is_root)
                && inode.permissions <= 0o7777
                && inode.size.max(inode.stored) <= MAX_FILE_BYTES
                && (inode.home == EntryKey::default() || is_key(inode.home))
        }
        Change::RemoveInode { number } => is_number(number) && number != ROOT,
        Change::SetEntry { key, name, number } => {
            let is_reserved = key.directory == ROOT && name == SNAPSHOTS_NAME;
            is_key(key) && is_number(number) && name::check(name).is_ok() && !is_reserved
        }
        Change::RemoveEntry { key } => is_key(key),
        Change::SetExtent { number, offset, span } => {
            is_number(number)
                && (1..=WINDOW_BYTES - offset % WINDOW_BYTES).contains(&span.len)
                && offset <= MAX_FILE_BYTES - span.len
                && span.start.0.checked_add(span.len).is_some()
        }
        Change::RemoveExtents { number, start, end } => {
            is_number(number) && start < end && end <= MAX_FILE_BYTES
        }
        Change::SetValue { number, name, value } => {
            is_number(number)
                && name.len() <= MAX_NAME_BYTES
                && !name.contains(&0)
                && value.len() <= MAX_XATTR_BYTES
        }
        Change::RemoveValue { number, .. } => is_number(number),
        Change::CreateSnapshot { generation, name, .. } => {
            generation < GENERATION_END && name::check(name).is_ok()
        }
        Change::DeleteSnapshot { .. } | Change::Restore(_) => true,
        Change::Advance { generation, next_number } => {
            generation <= GENERATION_END && next_number <= NUMBER_END
        }
    }
}

impl Tree {
    /// Applies a stored record, which may hold anything.
    pub fn replay(&mut self, record: &[u8]) -> Result<(), String> {
        self.replay_with(record, |_, _| {})
    }

    /// The same, and tells `observe` of each change that is no row of a checkpoint.
    pub fn replay_with(
        &mut self,
        record: &[u8],
        mut observe: impl FnMut(&Change<'_>, ReferenceChanges),
    ) -> Result<(), String> {
        let changes: Vec<Change<'_>> = wire::decode(record).map_err(|error| error.to_string())?;
        let mut restoring = None;
        for change in &changes {
            if !self.accepts(change) {
                return Err("a record of the tree holds a value that the format forbids".into());
            }
            match (change, restoring) {
                (Change::Restore(lifetime), _) => restoring = Some(*lifetime),
                (_, Some(lifetime)) => self.restore(change, lifetime)?,
                (_, None) => {
                    let mut references = ReferenceChanges::default();
                    self.apply(change, &mut references);
                    observe(change, references);
                }
            }
        }
        Ok(())
    }

    pub fn accepts(&self, change: &Change<'_>) -> bool {
        let now = self.era.generation;
        is_well_formed(change)
            && match *change {
                Change::CreateSnapshot { generation, name, .. } => {
                    generation >= now && self.snapshot_named(name).is_none()
                }
                Change::Restore(Lifetime { born, died }) => {
                    (1..=now).contains(&born) && died.is_none_or(|died| born < died && died <= now)
                }
                _ => true,
            }
    }

    pub(super) fn restore(
        &mut self,
        change: &Change<'_>,
        lifetime: Lifetime,
    ) -> Result<(), String> {
        match *change {
            Change::SetInode { number, inode } => {
                self.next_number = self.next_number.max(number + 1);
                self.inodes.restore(number, lifetime, inode);
            }
            Change::SetEntry { key, name, number } => {
                self.index.restore(index_key(key, name), lifetime, ());
                let entry = EntryRow { name: CompactName::new(name), number };
                self.entries.restore(key, lifetime, entry);
            }
            Change::SetExtent { number, offset, span } => {
                self.extents.restore((number, offset + span.len), lifetime, span);
            }
            Change::SetValue { number, name, value } => {
                self.values.restore((number, CompactName::new(name)), lifetime, value.into());
            }
            _ => return Err("a checkpoint of the tree holds something other than rows".into()),
        }
        Ok(())
    }

    /// Applies a change that the tree `accepts`.
    pub fn apply(&mut self, change: &Change<'_>, references: &mut ReferenceChanges) {
        match *change {
            Change::SetInode { number, inode } => {
                self.next_number = self.next_number.max(number + 1);
                self.inodes.put(self.era, number, inode);
            }
            Change::RemoveInode { number } => self.remove_inode(number, references),
            Change::SetEntry { key, name, number } => {
                let entry = EntryRow { name: CompactName::new(name), number };
                let replaced = self.entries.put(self.era, key, entry);
                self.entry_left(key, replaced);
                self.index.put(self.era, index_key(key, name), ());
            }
            Change::RemoveEntry { key } => {
                let removed = self.entries.remove(self.era, key);
                self.entry_left(key, removed);
            }
            Change::SetExtent { number, offset, span } => {
                self.set_extent(number, offset, span, references);
            }
            Change::RemoveExtents { number, start, end } => {
                self.punch(number, start..end, references);
            }
            Change::SetValue { number, name, value } => {
                self.values.put(self.era, (number, CompactName::new(name)), value.into());
            }
            Change::RemoveValue { number, name } => {
                self.values.remove(self.era, (number, CompactName::new(name)));
            }
            Change::CreateSnapshot { generation, name, created } => {
                self.create_snapshot(generation, CompactName::new(name), created);
            }
            Change::DeleteSnapshot { generation } => self.delete_snapshot(generation, references),
            Change::Advance { generation, next_number } => {
                self.era.generation = self.era.generation.max(generation);
                self.next_number = self.next_number.max(next_number);
            }
            Change::Restore(_) => {}
        }
    }

    fn remove_inode(&mut self, number: u64, references: &mut ReferenceChanges) {
        self.inodes.remove(self.era, number);
        self.punch(number, 0..MAX_FILE_BYTES, references);
        let values = self.values.range(View::Live, values_of(number));
        for key in values.map(|(key, _)| key.clone()).collect::<Vec<_>>() {
            self.values.remove(self.era, key);
        }
    }

    fn entry_left(&mut self, key: EntryKey, row: Option<(EntryRow, Fate)>) {
        if let Some((entry, _)) = row {
            self.index.remove(self.era, index_key(key, &entry.name));
        }
    }

    fn create_snapshot(&mut self, generation: u32, name: CompactName, created: Time) {
        self.snapshot_bytes += image::snapshot_bytes(&name);
        self.snapshots_by_name.insert(name.clone(), generation);
        self.snapshots.insert(generation, SnapshotRow { name, created });
        self.era.newest_snapshot = generation;
        self.era.generation = generation + 1;
    }

    fn delete_snapshot(&mut self, generation: u32, references: &mut ReferenceChanges) {
        let Some(snapshot) = self.snapshots.remove(&generation) else { return };
        self.snapshot_bytes -= image::snapshot_bytes(&snapshot.name);
        self.snapshots_by_name.remove(&snapshot.name);
        self.era.newest_snapshot = self.snapshots.key_before(&u32::MAX).copied().unwrap_or(0);
        let seen = |lifetime| viewers(&self.snapshots, lifetime).next().is_some();
        self.inodes.prune(seen);
        self.index.prune(seen);
        references.released.extend(self.extents.prune(seen));
        self.entries.prune(seen);
        self.values.prune(seen);
    }
}
