//! The replay of the tree's records, for the fuzz targets.

use super::tree::Tree;
use crate::store::{Sink, Store};

/// Whatever tree a commit gives must come back the same from its own checkpoint.
pub fn replay(store: &Store, commit: &[u8]) {
    let mut tree = Tree::default();
    if store.replay_alone(commit, &mut |record| tree.replay(record)).is_err() {
        return;
    }
    let mut again = Tree::default();
    let sink: Sink<'_> = &mut |record| again.replay(record).map_err(crate::store::Error::Malformed);
    tree.write_image(sink).expect("a checkpoint can be replayed");
    assert!(tree.spans().eq(again.spans()));
}
