//! The journal's `path` records, which hold the places of the nodes.
//!
//! One whose bytes start with a zero holds a [`Past`] instead of a path. A release that knows no
//! such thing goes by each node's last record, so that one is always plain.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::base::wire;
use crate::shares::{LayoutId, NodeId, Places, WritePoint};
use crate::store::format::Record;

#[derive(Serialize, Deserialize)]
enum Past<'a> {
    /// The node was at this path, and no layout after this one has been written there.
    WasAt(LayoutId, &'a [u8]),
    Replaced(WritePoint),
}

/// The records that tell all of `places`.
pub fn records(places: &Places) -> Vec<Record> {
    let earlier =
        places.earlier().map(|(node, path, layout)| (node, Past::WasAt(layout, bytes(path))));
    let replaced = places.replacements().map(|(node, point)| (node, Past::Replaced(point)));
    let mut records = Vec::new();
    let mut unplaced = BTreeSet::new();
    for (node, past) in earlier.chain(replaced) {
        let encoded = wire::encode(&(0_u8, past)).expect("a path is shorter than a record");
        records.push(Record::Path(node, encoded));
        unplaced.extend(places.of(node).is_none().then_some(node));
    }
    records.extend(unplaced.into_iter().map(|node| Record::Path(node, Vec::new())));
    records.extend(places.current().map(|(node, path)| Record::Path(node, bytes(path).into())));
    records
}

/// Takes in a record that was written while `layout` was the current one.
pub fn apply(places: &mut Places, node: NodeId, record: &[u8], layout: LayoutId) {
    match record {
        [] => {}
        [0, past @ ..] => match wire::decode(past) {
            Ok(Past::WasAt(layout, place)) => places.add_earlier(node, path(place), layout),
            Ok(Past::Replaced(point)) => places.set_replaced(node, point),
            // A later release may know of more.
            Err(_) => {}
        },
        place => places.arrive(node, path(place), layout),
    }
}

fn bytes(path: &Path) -> &[u8] {
    path.as_os_str().as_bytes()
}

fn path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn golden_bytes_end_in_a_plain_path_for_each_node_and_replay_to_the_same() {
        let mut places = Places::default();
        for (node, path) in [(2, "/b"), (1, "/a"), (1, "/b")] {
            places.arrive(NodeId(node), path.as_ref(), LayoutId(7));
        }
        places.set_replaced(NodeId(3), WritePoint { epoch: 4, serial: 5 });
        let golden: [(u64, &[u8]); 5] =
            [(1, b"\0\0\x07\x02/a"), (3, b"\0\x01\x04\x05"), (3, b""), (2, b"/b"), (1, b"/b")];
        let expected = golden.map(|(node, bytes)| Record::Path(NodeId(node), bytes.into()));
        assert_eq!(wire::encode(&records(&places)), wire::encode(&expected[..]));

        let mut replayed = Places::default();
        for (node, bytes) in golden.iter().chain(&golden).chain(&[(1, &b"\0\x09"[..])]) {
            apply(&mut replayed, NodeId(*node), bytes, LayoutId(8));
        }
        assert_eq!(replayed, places);
    }
}
