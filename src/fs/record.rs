//! The records of the journal and of checkpoints, as `docs/format-tree.md` describes them.
//!
//! The order of fields and variants in this file is the stored format.

use serde::{Deserialize, Serialize, Serializer};

use super::limits::MAX_XATTR_BYTES;
use super::table::Lifetime;
use super::types::{FileKind, Time};
use crate::base::wire;
use crate::store::Span;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inode {
    pub kind: FileKind,
    pub permissions: u16,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    /// The length of a file or of a link's target, the number of a directory's entries, or a
    /// device's number.
    pub size: u64,
    /// The total length of a file's extents.
    pub stored: u64,
    /// The one entry that may name a directory. All zero for the root and for other kinds.
    pub home: EntryKey,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    pub created: Time,
}

impl Inode {
    /// An empty inode without a name.
    pub fn new(kind: FileKind, permissions: u16, uid: u32, gid: u32, now: Time) -> Self {
        Self {
            kind,
            permissions,
            links: 0,
            uid,
            gid,
            size: 0,
            stored: 0,
            home: EntryKey::default(),
            accessed: now,
            modified: now,
            changed: now,
            created: now,
        }
    }
}

/// The place of a directory entry. Positions start at 1, and an entry never moves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct EntryKey {
    pub directory: u64,
    pub position: u64,
}

/// A record is a list of these. Those that set a row serve the journal and checkpoints alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change<'a> {
    SetInode {
        number: u64,
        inode: Inode,
    },
    /// Also removes the inode's extents and values.
    RemoveInode {
        number: u64,
    },
    SetEntry {
        key: EntryKey,
        #[serde(serialize_with = "as_bytes")]
        name: &'a [u8],
        number: u64,
    },
    RemoveEntry {
        key: EntryKey,
    },
    /// Replaces what was at those offsets, and extends the file over them.
    SetExtent {
        number: u64,
        offset: u64,
        span: Span,
    },
    /// Makes a hole from `start` to `end`.
    RemoveExtents {
        number: u64,
        start: u64,
        end: u64,
    },
    /// An extended attribute, or under the empty name the target of a symbolic link.
    SetValue {
        number: u64,
        #[serde(serialize_with = "as_bytes")]
        name: &'a [u8],
        #[serde(serialize_with = "as_bytes")]
        value: &'a [u8],
    },
    RemoveValue {
        number: u64,
        #[serde(serialize_with = "as_bytes")]
        name: &'a [u8],
    },
    /// Ends `generation` with a snapshot.
    CreateSnapshot {
        generation: u32,
        #[serde(serialize_with = "as_bytes")]
        name: &'a [u8],
        created: Time,
    },
    DeleteSnapshot {
        generation: u32,
    },
    /// Raises the counters, so that what was deleted before a checkpoint stays used.
    Advance {
        generation: u32,
        next_number: u64,
    },
    /// The rest of the record, up to the next `Restore`, is rows of a checkpoint with this lifetime.
    Restore(Lifetime),
}

/// The same bytes as serde's default for a slice, written at once and not one by one.
fn as_bytes<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_bytes(bytes)
}

pub fn encode(changes: &[Change<'_>]) -> Vec<u8> {
    wire::encode(changes).expect("the limits keep every record small")
}

/// For more changes than one record may be able to hold.
pub fn encode_in_parts(changes: &[Change<'_>]) -> impl Iterator<Item = Vec<u8>> {
    changes.chunks(wire::MAX_BYTES / MAX_XATTR_BYTES / 2).map(encode)
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use super::*;

    #[test]
    fn golden_bytes() {
        let time = |seconds| Time::from(UNIX_EPOCH + Duration::new(seconds, 9));
        let key = EntryKey { directory: 1, position: 2 };
        let inode = Inode {
            links: 2,
            size: 5,
            stored: 6,
            home: key,
            accessed: time(1),
            modified: time(2),
            changed: time(3),
            ..Inode::new(FileKind::Directory, 0o755, 3, 4, time(4))
        };
        let golden: [(Change<'_>, &[u8]); 12] = [
            (
                Change::SetInode { number: 7, inode },
                &[0, 7, 1, 251, 237, 1, 2, 3, 4, 5, 6, 1, 2, 2, 9, 4, 9, 6, 9, 8, 9],
            ),
            (Change::RemoveInode { number: 7 }, &[1, 7]),
            (Change::SetEntry { key, name: b"\xff", number: 7 }, &[2, 1, 2, 1, 255, 7]),
            (Change::RemoveEntry { key }, &[3, 1, 2]),
            (Change::SetExtent { number: 7, offset: 1, span: Span::new(2, 3) }, &[4, 7, 1, 2, 3]),
            (Change::RemoveExtents { number: 7, start: 1, end: 2 }, &[5, 7, 1, 2]),
            (Change::SetValue { number: 7, name: b"a", value: b"b" }, &[6, 7, 1, 97, 1, 98]),
            (Change::RemoveValue { number: 7, name: b"a" }, &[7, 7, 1, 97]),
            (
                Change::CreateSnapshot { generation: 1, name: b"a", created: time(1) },
                &[8, 1, 1, 97, 2, 9],
            ),
            (Change::DeleteSnapshot { generation: 1 }, &[9, 1]),
            (Change::Advance { generation: 2, next_number: 8 }, &[10, 2, 8]),
            (Change::Restore(Lifetime { born: 1, died: Some(2) }), &[11, 1, 1, 2]),
        ];
        for (change, bytes) in golden {
            let record = [&[1], bytes].concat();
            assert_eq!(encode(&[change]), record);
            assert_eq!(wire::decode::<Vec<Change<'_>>>(&record).unwrap(), [change]);
        }
    }
}
