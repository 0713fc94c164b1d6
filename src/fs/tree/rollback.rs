//! The changes that make the live tree what a snapshot is.
//!
//! They are those of ordinary operations, so a rollback needs nothing of the format. Every file keeps
//! the number that it has in the snapshot.

use std::collections::{BTreeMap, BTreeSet};

use super::extents::Extent;
use super::tables::{Tree, values_of};
use crate::fs::error::Error;
use crate::fs::limits::{MAX_ROLLBACK_BYTES, MAX_ROLLBACK_CHANGES};
use crate::fs::record::{self, Change, EntryKey, Inode};
use crate::fs::types::{FileKind, InodeId, View};

#[derive(Default)]
pub struct RollbackPlan<'a> {
    /// The extents that these set are the snapshot's too, so each needs one more reference.
    pub changes: Vec<Change<'a>>,
    /// Each name that comes, goes or leads elsewhere, with its directory.
    pub names: Vec<(u64, &'a [u8])>,
    /// The inodes that change or go.
    pub inodes: BTreeSet<u64>,
    /// The directories that had been removed, and come back.
    pub revived: Vec<u64>,
    /// About what the records of `changes` take, and never less.
    bytes: usize,
}

impl<'a> RollbackPlan<'a> {
    /// A plan that is too large is given up before it has taken the memory.
    fn push(&mut self, change: Change<'a>) -> Result<(), Error> {
        self.bytes += record::encode(&[change]).len();
        if self.bytes > MAX_ROLLBACK_BYTES || self.changes.len() == MAX_ROLLBACK_CHANGES {
            return Err(Error::RollbackTooLarge);
        }
        self.changes.push(change);
        Ok(())
    }
}

impl Tree {
    /// A file that the snapshot lacks stays without a name if it is `open`.
    pub fn plan_rollback(
        &self,
        generation: u32,
        open: &BTreeSet<InodeId>,
    ) -> Result<RollbackPlan<'_>, Error> {
        let snapshot = View::Snapshot(generation);
        let mut plan = RollbackPlan::default();
        for (&key, entry) in self.entries.only_in(View::Live, snapshot) {
            plan.push(Change::RemoveEntry { key })?;
            plan.names.push((key.directory, &entry.name));
        }
        for number in self.touched(snapshot, View::Live) {
            let live = self.inodes.get(View::Live, &number);
            let has_name = |inode: &&Inode| inode.links > 0;
            match (self.inodes.get(snapshot, &number).filter(has_name), live.filter(has_name)) {
                (Some(wanted), named) => {
                    if wanted.kind == FileKind::Directory && named.is_none() {
                        plan.revived.push(number);
                    }
                    self.restore_file(number, snapshot, *wanted, &mut plan)?;
                }
                (None, Some(inode)) if open.contains(&InodeId(number)) => {
                    let inode = Inode { links: 0, home: EntryKey::default(), ..*inode };
                    plan.push(Change::SetInode { number, inode })?;
                }
                (None, Some(_)) => plan.push(Change::RemoveInode { number })?,
                (None, None) => continue,
            }
            plan.inodes.insert(number);
        }
        for (&key, entry) in self.entries.only_in(snapshot, View::Live) {
            plan.push(Change::SetEntry { key, name: &entry.name, number: entry.number })?;
            plan.names.push((key.directory, &entry.name));
        }
        Ok(plan)
    }

    /// Whether a rollback takes away or replaces one of the live `names`, which lead from the root.
    pub fn rollback_displaces<'a>(
        &self,
        generation: u32,
        names: impl Iterator<Item = &'a [u8]>,
    ) -> bool {
        let mut directory = InodeId::ROOT.0;
        for name in names {
            let find = |view| self.find(view, directory, name).map(|it| (it.key, it.number));
            match find(View::Live) {
                None => return false,
                live if live != find(View::Snapshot(generation)) => return true,
                Some((_, number)) => directory = number,
            }
        }
        false
    }

    fn restore_file<'a>(
        &'a self,
        number: u64,
        snapshot: View,
        wanted: Inode,
        plan: &mut RollbackPlan<'a>,
    ) -> Result<(), Error> {
        let [extents_now, extents_then] = [View::Live, snapshot].map(|view| {
            let rows = self.extents.range(view, (number, 0)..(number + 1, 0));
            rows.map(|((_, end), span)| (*end, *span)).collect::<BTreeMap<_, _>>()
        });
        for (end, span) in not_in(&extents_now, &extents_then) {
            let start = Extent::ending_at(*end, *span).offset;
            plan.push(Change::RemoveExtents { number, start, end: *end })?;
        }
        // Setting an extent adds its length to `stored` again.
        let lacking = || not_in(&extents_then, &extents_now);
        let stored = lacking().fold(wanted.stored, |rest, (_, span)| rest.saturating_sub(span.len));
        plan.push(Change::SetInode { number, inode: Inode { stored, ..wanted } })?;
        for (end, span) in lacking() {
            let Extent { offset, span } = Extent::ending_at(*end, *span);
            plan.push(Change::SetExtent { number, offset, span })?;
        }

        let [values_now, values_then] = [View::Live, snapshot].map(|view| {
            let rows = self.values.range(view, values_of(number));
            rows.map(|((_, name), value)| (&**name, &**value)).collect::<BTreeMap<_, _>>()
        });
        for &name in values_now.keys().filter(|name| !values_then.contains_key(*name)) {
            plan.push(Change::RemoveValue { number, name })?;
        }
        for (name, value) in not_in(&values_then, &values_now) {
            plan.push(Change::SetValue { number, name, value })?;
        }
        Ok(())
    }
}

fn not_in<'a, K: Ord, V: PartialEq>(
    rows: &'a BTreeMap<K, V>,
    other: &'a BTreeMap<K, V>,
) -> impl Iterator<Item = (&'a K, &'a V)> {
    rows.iter().filter(|(key, value)| other.get(key) != Some(value))
}
