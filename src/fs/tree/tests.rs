//! Replay of records that secfs would never write.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::fs::limits::{GENERATION_END, MAX_FILE_BYTES, NUMBER_END, WINDOW_BYTES};
use crate::fs::record::{Change, EntryKey, Inode, encode};
use crate::fs::table::Lifetime;
use crate::fs::types::View;
use crate::fs::{FileKind, InodeId, Time, name};
use crate::store::Span;

fn directory(number: u64, home: EntryKey) -> Change<'static> {
    let inode = Inode { home, ..Inode::new(FileKind::Directory, 0, 0, 0, Time::default()) };
    Change::SetInode { number, inode }
}

fn image(tree: &Tree) -> Vec<Vec<u8>> {
    let mut records = Vec::new();
    let mut sink = |record: &[u8]| {
        records.push(record.to_vec());
        Ok(())
    };
    tree.write_image(&mut sink).unwrap();
    records
}

/// Reads all that can be reached, and checks what callers rely on.
fn walk(tree: &Tree, view: View, directory: u64, seen: &mut Vec<u64>) {
    assert!(!seen.contains(&directory), "a directory is reached twice");
    seen.push(directory);
    tree.free_key(directory);
    for child in tree.children(view, EntryKey { directory, position: 0 }) {
        name::check(child.name).unwrap();
        tree.find(view, directory, child.name);
        let data: Vec<_> = tree.data(view, child.number, 0..child.inode.size).collect();
        assert!(data.windows(2).all(|pair| pair[0].end() <= pair[1].offset));
        assert!(data.iter().all(|extent| extent.end() <= child.inode.size));
        if child.inode.kind == FileKind::Directory {
            walk(tree, view, child.number, seen);
        }
    }
}

fn hostile_change(random: &mut StdRng) -> Change<'static> {
    const EDGES: [u64; 7] = [
        0,
        GENERATION_END as u64 - 1,
        WINDOW_BYTES - 1,
        NUMBER_END - 1,
        NUMBER_END,
        MAX_FILE_BYTES,
        u64::MAX,
    ];
    let mut draw = |end| match random.random_range(0..16) {
        0 => *EDGES.choose(random).unwrap(),
        _ => random.random_range(1..end),
    };
    let number = draw(6);
    let key = EntryKey { directory: draw(6), position: draw(3) };
    let first = draw(50);
    let second = draw(50);
    let generation = draw(6) as u32;
    let name = [&b"a"[..], b"b", b"c", b"", b"..", b"a/b", b"\0"][draw(5) as usize % 7];
    match draw(20) {
        1..4 => directory(number, if number == 1 { EntryKey::default() } else { key }),
        4 | 5 => {
            let empty = Inode::new(FileKind::File, 0, 0, 0, Time::default());
            Change::SetInode { number, inode: Inode { size: first, stored: second, ..empty } }
        }
        6 => Change::RemoveInode { number },
        7..11 => Change::SetEntry { key, name, number },
        11 => Change::RemoveEntry { key },
        12..15 => Change::SetExtent { number, offset: first, span: Span::new(draw(99), second) },
        15 => Change::RemoveExtents { number, start: first, end: second },
        16 => Change::SetValue { number, name, value: name },
        17 => Change::CreateSnapshot { generation, name, created: Time::default() },
        18 => Change::DeleteSnapshot { generation },
        19 => Change::RemoveValue { number, name },
        _ => Change::Advance { generation, next_number: number },
    }
}

#[test]
fn any_records_give_a_tree_that_is_safe_to_read() {
    for seed in 0..300 {
        let mut random = StdRng::seed_from_u64(seed);
        let mut tree = Tree::default();
        for _ in 0..200 {
            let born = random.random_range(0..4);
            let died = Some(random.random_range(0..6)).filter(|_| random.random());
            let changes = [Change::Restore(Lifetime { born, died }), hostile_change(&mut random)];
            let mut record = encode(&changes[usize::from(random.random_bool(0.7))..]);
            if random.random_bool(0.1) {
                let index = random.random_range(0..record.len());
                record[index] = random.random();
            }
            let _refusing_is_safe_too = tree.replay(&record);
        }
        let snapshots = tree.snapshots_from(0).map(|(generation, _)| View::Snapshot(generation));
        for view in snapshots.chain([View::Live]) {
            walk(&tree, view, InodeId::ROOT.0, &mut Vec::new());
        }
        let _ = tree.paths_touching(&[Span::new(0, u64::MAX)], &mut |_| {
            std::ops::ControlFlow::Continue(())
        });
        let mut copy = Tree::default();
        image(&tree).iter().for_each(|record| copy.replay(record).unwrap());
        assert_eq!(image(&copy), image(&tree));
    }
}

#[test]
fn names_that_leave_their_directory_are_refused() {
    let key = EntryKey { directory: 1, position: 1 };
    for name in [&b""[..], b".", b"..", b"a/b", b"a\0", &[b'x'; 256]] {
        let entry = Change::SetEntry { key, name, number: 2 };
        let snapshot = Change::CreateSnapshot { generation: 1, name, created: Time::default() };
        assert!(Tree::default().replay(&encode(&[entry])).is_err());
        assert!(Tree::default().replay(&encode(&[snapshot])).is_err());
    }
}

#[test]
fn a_ring_of_directories_ends_the_search_for_ancestors() {
    let home = |directory| EntryKey { directory, position: 1 };
    let mut tree = Tree::default();
    tree.replay(&encode(&[directory(2, home(3)), directory(3, home(2))])).unwrap();
    assert_eq!(tree.ancestors(View::Live, 2).count(), 2);
}
