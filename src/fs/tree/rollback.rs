//! The changes that make the live tree what a snapshot is.
//!
//! They are those of ordinary operations, so a rollback needs nothing of the format. Every file keeps
//! the number that it has in the snapshot.

use std::collections::{BTreeMap, BTreeSet};

use super::{Extent, Tree};
use crate::fs::record::{Change, EntryKey, Inode};
use crate::fs::table::View;
use crate::fs::{InodeId, Kind};

#[derive(Default)]
pub struct Plan<'a> {
    /// The extents that these set are the snapshot's too, so each needs one more reference.
    pub changes: Vec<Change<'a>>,
    /// Each name that comes, goes or leads elsewhere, with its directory.
    pub names: Vec<(u64, &'a [u8])>,
    /// The inodes that change or go.
    pub inodes: BTreeSet<u64>,
    /// The directories that had been removed, and come back.
    pub revived: Vec<u64>,
}

impl Tree {
    /// A file that the snapshot lacks stays without a name if it is `open`.
    pub fn plan_rollback(&self, generation: u32, open: &BTreeSet<InodeId>) -> Plan<'_> {
        let snapshot = View::Snapshot(generation);
        let mut plan = Plan::default();
        for (&key, entry) in self.entries.only_in(View::Live, snapshot) {
            plan.changes.push(Change::RemoveEntry { key });
            plan.names.push((key.directory, &entry.name));
        }
        for number in self.touched(snapshot, View::Live) {
            let live = self.inodes.get(View::Live, &number);
            let has_name = |inode: &&Inode| inode.links > 0;
            match (self.inodes.get(snapshot, &number).filter(has_name), live.filter(has_name)) {
                (Some(wanted), named) => {
                    if wanted.kind == Kind::Directory && named.is_none() {
                        plan.revived.push(number);
                    }
                    self.restore_file(number, snapshot, *wanted, &mut plan.changes);
                }
                (None, Some(inode)) if open.contains(&InodeId(number)) => {
                    let inode = Inode { links: 0, home: EntryKey::default(), ..*inode };
                    plan.changes.push(Change::SetInode { number, inode });
                }
                (None, Some(_)) => plan.changes.push(Change::RemoveInode { number }),
                (None, None) => continue,
            }
            plan.inodes.insert(number);
        }
        for (&key, entry) in self.entries.only_in(snapshot, View::Live) {
            plan.changes.push(Change::SetEntry { key, name: &entry.name, number: entry.number });
            plan.names.push((key.directory, &entry.name));
        }
        plan
    }

    fn restore_file<'a>(
        &'a self,
        number: u64,
        snapshot: View,
        wanted: Inode,
        changes: &mut Vec<Change<'a>>,
    ) {
        let [extents_now, extents_then] = [View::Live, snapshot].map(|view| {
            let rows = self.extents.range(view, (number, 0)..(number + 1, 0));
            rows.map(|((_, end), span)| (*end, *span)).collect::<BTreeMap<_, _>>()
        });
        for (end, span) in not_in(&extents_now, &extents_then) {
            let start = Extent::ending_at(*end, *span).offset;
            changes.push(Change::RemoveExtents { number, start, end: *end });
        }
        // Setting an extent adds its length to `stored` again.
        let lacking = || not_in(&extents_then, &extents_now);
        let stored = lacking().fold(wanted.stored, |rest, (_, span)| rest.saturating_sub(span.len));
        changes.push(Change::SetInode { number, inode: Inode { stored, ..wanted } });
        for (end, span) in lacking() {
            let Extent { offset, span } = Extent::ending_at(*end, *span);
            changes.push(Change::SetExtent { number, offset, span });
        }

        let [values_now, values_then] = [View::Live, snapshot].map(|view| {
            let rows = self.values.range(view, super::values_of(number));
            rows.map(|((_, name), value)| (&**name, &**value)).collect::<BTreeMap<_, _>>()
        });
        for &name in values_now.keys().filter(|name| !values_then.contains_key(*name)) {
            changes.push(Change::RemoveValue { number, name });
        }
        for (name, value) in not_in(&values_then, &values_now) {
            changes.push(Change::SetValue { number, name, value });
        }
    }
}

fn not_in<'a, K: Ord, V: PartialEq>(
    rows: &'a BTreeMap<K, V>,
    other: &'a BTreeMap<K, V>,
) -> impl Iterator<Item = (&'a K, &'a V)> {
    rows.iter().filter(|(key, value)| other.get(key) != Some(value))
}
