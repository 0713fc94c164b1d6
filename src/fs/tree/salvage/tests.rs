//! Holes in a checkpoint that is one large record, as the first release wrote them.

use std::collections::BTreeSet;

use super::Rebuilder;
use crate::base::wire;
use crate::fs::record::{self, Change, EntryKey, Inode};
use crate::fs::tree::ReferenceChanges;
use crate::fs::tree::tables::Tree;
use crate::fs::types::View;
use crate::fs::{FileKind, Time};
use crate::store::{Damage, Replayer, Span};

const FILES: u64 = 600;
const HOLE_BYTES: usize = 1000;

/// Files of many sizes. Those of 4 bytes have rows that also read as rows one byte earlier.
/// With `snapshot`, the first third are written anew after one.
fn sample(snapshot: bool) -> Tree {
    let mut tree = Tree::default();
    let mut apply = |change: Change<'_>| tree.apply(&change, &mut ReferenceChanges::default());
    let inode = |kind| Inode { links: 1, ..Inode::new(kind, 0o644, 0, 0, Time::default()) };
    apply(Change::SetInode { number: 1, inode: inode(FileKind::Directory) });
    for number in 2..FILES {
        let name = format!("file {number}").into_bytes();
        let span = Span::new(number * 260, if number < 400 { 4 } else { 1 + number % 13 });
        apply(Change::SetInode { number, inode: inode(FileKind::File) });
        apply(Change::SetEntry {
            key: EntryKey { directory: 1, position: number },
            name: &name,
            number,
        });
        apply(Change::SetExtent { number, offset: 0, span });
        apply(Change::SetValue { number, name: b"user.a", value: &[4, 2, 6, 11, 1, 0] });
    }
    if snapshot {
        apply(Change::CreateSnapshot { generation: 1, name: b"s", created: Time::default() });
        for number in 2..FILES / 3 {
            apply(Change::SetExtent {
                number,
                offset: 0,
                span: Span::new(1 << 20 | number << 5, 20),
            });
        }
    }
    tree
}

/// The whole image in one record, with a `Restore` only where the lifetime changes.
fn one_record(tree: &Tree) -> Vec<u8> {
    let mut records = Vec::new();
    let mut keep = |record: &[u8]| {
        records.push(record.to_vec());
        Ok(())
    };
    tree.write_image(&mut keep).unwrap();
    assert!(records.iter().all(|record| record.len() < 4096));
    let decoded = records.iter().map(|record| wire::decode::<Vec<Change<'_>>>(record).unwrap());
    let mut changes: Vec<_> = decoded.flatten().collect();
    let mut current = None;
    changes.retain(|change| match change {
        Change::Restore(lifetime) => current.replace(*lifetime) != Some(*lifetime),
        _ => true,
    });
    record::encode(&changes)
}

/// Each row that `view` sees, as text.
fn rows(tree: &Tree, view: View) -> BTreeSet<String> {
    let mut rows = BTreeSet::new();
    for (number, inode) in tree.inodes.range(view, 0..u64::MAX) {
        rows.insert(format!("inode {number} {} {}", inode.size, inode.permissions));
    }
    for (key, lifetime, entry) in tree.entries.versions() {
        if lifetime.includes(view) {
            rows.insert(format!("entry {key:?} {:?} {}", &*entry.name, entry.number));
        }
    }
    for (key, span) in tree.extents.range(view, (0, 0)..(u64::MAX, 0)) {
        rows.insert(format!("extent {key:?} {span:?}"));
    }
    rows
}

/// For holes all over the record: the most live rows that one cost. No view gains a wrong row.
fn worst_loss(tree: &Tree) -> usize {
    let record = one_record(tree);
    let live = rows(tree, View::Live);
    let past = rows(tree, View::Snapshot(1));
    let mut worst = 0;
    for start in (0..record.len() - HOLE_BYTES).step_by(211) {
        let mut rebuilder = Rebuilder::default();
        rebuilder.damage(Damage::RecordStart(&record[..start]));
        rebuilder.damage(Damage::CheckpointGap(HOLE_BYTES as u64));
        rebuilder.damage(Damage::RecordRest(&record[start + HOLE_BYTES..]));
        let left = rows(&rebuilder.tree, View::Live);
        assert!(left.is_subset(&live), "a hole at {start}: {:?}", left.difference(&live).next());
        if rebuilder.tree.snapshot_named(b"s").is_some() {
            assert!(rows(&rebuilder.tree, View::Snapshot(1)).is_subset(&past), "a hole at {start}");
        }
        // A hole at the very start takes with it the proof that the rows are live.
        if start > 0 {
            worst = worst.max(live.len() - left.len());
        }
    }
    worst
}

#[test]
fn a_hole_in_a_large_record_costs_little_more_than_its_rows() {
    // The smallest rows here have about 8 bytes.
    let worst = worst_loss(&sample(false));
    assert!(worst < 2 * HOLE_BYTES / 8, "{worst} rows");
}

#[test]
fn rows_of_a_snapshot_are_never_taken_for_live_ones() {
    let worst = worst_loss(&sample(true));
    // Rows are given up if no later live row of their table shows that they are live.
    assert!(worst < FILES as usize + HOLE_BYTES / 8, "{worst} rows");
}
