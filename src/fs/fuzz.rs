//! The replay of the tree's records, for the fuzz targets.

use std::ops::Range;

use super::record::EntryKey;
use super::tree::{Rebuilder, Tree};
use super::types::{FileKind, InodeId, Time, View};
use crate::store::{Sink, Store};

/// Whatever tree a commit gives must come back the same from its own checkpoint.
pub fn replay(store: &Store, commit: &[u8]) {
    let mut rebuilder = Rebuilder::default();
    if store.replay_alone(commit, &mut rebuilder).is_err() {
        return;
    }
    let tree = rebuilder.tree;
    let mut again = Tree::default();
    let sink: Sink<'_> = &mut |record| again.replay(record).map_err(crate::store::Error::Malformed);
    tree.write_image(sink).expect("a checkpoint can be replayed");
    assert!(tree.spans().eq(again.spans()));
}

/// Whatever a commit with a hole gives, each view must mend into a tree that reaches all its inodes.
pub fn salvage(store: &Store, commit: &[u8], hole: Range<usize>, is_checkpoint: bool) {
    let mut rebuilder = Rebuilder::default();
    if store.salvage_alone(commit, hole, is_checkpoint, &mut rebuilder).is_err() {
        return;
    }
    let Rebuilder { tree, gaps: Some(gaps), .. } = rebuilder else { return };
    let snapshots = tree.snapshots_from(0).map(|(generation, _)| View::Snapshot(generation));
    for view in snapshots.chain([View::Live]) {
        let (mended, _) = tree.mend(view, &gaps, Time::default());
        let mut reached = std::collections::HashSet::from([InodeId::ROOT.0]);
        let mut pending = vec![InodeId::ROOT.0];
        while let Some(directory) = pending.pop() {
            for child in mended.children(View::Live, EntryKey { directory, position: 0 }) {
                let is_new = reached.insert(child.number);
                if child.inode.kind == FileKind::Directory {
                    assert!(is_new, "a directory has two names");
                    pending.push(child.number);
                }
            }
        }
        assert_eq!(reached.len() as u64, mended.inode_count());
    }
}
