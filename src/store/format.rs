//! What the log stores inside objects. `docs/format.md` gives the same as bytes.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::error::Error;
use super::index::span::{Placement, Span};
use crate::base::{text, wire};
use crate::shares::{
    Descriptor, Epoch, Features, Layout, LayoutId, NodeId, NoteBytes, Object, ObjectId, Slots,
    TagKey,
};

/// No object that we write comes near this. It bounds what a record can make us allocate.
pub const MAX_OBJECT_BYTES: u64 = 256 << 20;
/// Addresses stay below this, so that sums of two never overflow.
pub const MAX_ADDRESS: u64 = 1 << 62;
/// Records from this tag on belong to features that only a writer must know.
const FIRST_SKIPPED_TAG: u8 = 128;

/// Names a commit. All zeros stands for "none".
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CommitId {
    pub epoch: Epoch,
    pub serial: u64,
}

impl CommitId {
    pub const NONE: CommitId = CommitId { epoch: Epoch { number: 0, writer: 0 }, serial: 0 };
}

impl From<ObjectId> for CommitId {
    fn from(id: ObjectId) -> Self {
        Self { epoch: id.epoch, serial: id.serial }
    }
}

/// What a single node can tell of a commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Note {
    pub parent: CommitId,
    /// The last commit known to be acknowledged: the parent, except in a writer's first commit.
    pub acknowledged: CommitId,
    pub write_set: Slots,
}

impl Note {
    pub fn encode(&self) -> NoteBytes {
        let words = |commit: CommitId| [commit.epoch.number, commit.epoch.writer, commit.serial];
        let words =
            [&words(self.parent)[..], &words(self.acknowledged), &[self.write_set.0]].concat();
        std::array::from_fn(|index| words[index / 8].to_le_bytes()[index % 8])
    }

    pub fn decode(bytes: &NoteBytes) -> Self {
        let word = |index: usize| u64::from_le_bytes(bytes.as_chunks().0[index]);
        let commit = |at| CommitId {
            epoch: Epoch { number: word(at), writer: word(at + 1) },
            serial: word(at + 2),
        };
        Self { parent: commit(0), acknowledged: commit(3), write_set: Slots(word(6)) }
    }
}

/// A run of journal entries inside an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    pub id: ObjectId,
    pub stripes: u64,
    pub offset: u64,
    pub len: u64,
}

/// What a commit says of the states before it, and of a scrub. Only the newest commit's counts, and a volume can be
/// read and written without it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trailer {
    /// When the commit was written, in seconds since 1970.
    pub time: u64,
    /// The serial of each commit whose metadata is kept, and when the next took its place.
    pub states: Vec<(u64, u64)>,
    /// The serial of each object that only those need, and a serial from which on no commit does.
    pub metadata: Vec<(u64, u64)>,
    /// The nodes that are behind, each with the serial of the last state that it had, if that is kept.
    pub behind: Vec<(NodeId, Option<u64>)>,
    /// Such a state was given up for space, and its node is still behind.
    pub given_up: bool,
    pub scrub: Option<Bookmark>,
}

/// Where a scrub that has not ended goes on.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bookmark {
    /// When it got there, in seconds since 1970.
    pub time: u64,
    pub percent: u8,
    /// The objects with lower serials were sound, except for the suspects.
    pub next_serial: u64,
    pub suspects: Vec<u64>,
    /// The nodes that were away for some of those.
    pub absent: Vec<NodeId>,
}

/// The record at the end of a commit.
///
/// The commit's data is `inline | journal | length | trailer | 0… | root | length`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Root {
    /// What a program must know to open the volume, separated by commas. It comes first so that it
    /// can be read whatever follows.
    pub features: String,
    /// The checkpoint and the journal before this commit's own entries, in order.
    pub chain: Vec<Link>,
    /// The file data that this object starts with.
    pub inline: Span,
    pub journal_len: u64,
    pub next_address: u64,
    /// The layout that later objects have.
    pub layout: LayoutId,
    pub last_scrub: Option<u64>,
}

impl Root {
    pub fn assemble(
        &self,
        inline: &[u8],
        journal: &[u8],
        trailer: &Trailer,
        stripe_bytes: u64,
    ) -> Result<Vec<u8>, Error> {
        let root = wire::encode(self)?;
        let trailer = wire::encode(trailer)?;
        let size = (inline.len() + journal.len() + 4 + trailer.len() + root.len() + 4)
            .next_multiple_of(stripe_bytes as usize);
        if size as u64 > MAX_OBJECT_BYTES {
            return Err(wire::Error::TooLarge.into());
        }
        let mut data = Vec::with_capacity(size);
        data.extend_from_slice(inline);
        data.extend_from_slice(journal);
        data.extend_from_slice(&(trailer.len() as u32).to_le_bytes());
        data.extend_from_slice(&trailer);
        data.resize(size - root.len() - 4, 0);
        data.extend_from_slice(&root);
        data.extend_from_slice(&(root.len() as u32).to_le_bytes());
        Ok(data)
    }

    /// Where the commit with this root holds its own entries of the journal.
    pub fn link(&self, commit: &Object) -> Link {
        Link {
            id: commit.id,
            stripes: commit.stripes,
            offset: self.inline.len,
            len: self.journal_len,
        }
    }

    /// Fails on the features that a reader may ignore.
    pub fn check_writable(&self) -> Result<(), Error> {
        let names: Vec<&str> = self.features.split(',').filter(|it| it.starts_with('+')).collect();
        match names[..] {
            [] => Ok(()),
            _ => Err(Error::NewerWriterNeeded(text::escape(names.join(",").as_bytes()))),
        }
    }

    pub fn features(&self) -> Result<Features, Error> {
        Ok(Features::parse(self.features.as_bytes())?)
    }

    /// The trailer in `data`, the commit that this root is from, if its writer left one.
    pub fn trailer(&self, data: &[u8]) -> Option<Trailer> {
        let (rest, root_len) = data.split_last_chunk()?;
        let end = rest.len().checked_sub(u32::from_le_bytes(*root_len) as usize)?;
        let start = self.inline.len.checked_add(self.journal_len)? as usize;
        let (length, rest) = rest.get(start..end)?.split_first_chunk()?;
        let trailer = rest.get(..u32::from_le_bytes(*length) as usize)?;
        // It may end before its bookmark, and then has none.
        wire::decode_prefix(&[trailer, &[0]].concat()).ok()
    }

    /// The root of a commit's data, and its journal entries.
    pub fn parse(data: &[u8]) -> Result<(Self, &[u8]), Error> {
        let malformed = || Error::Malformed("a commit's parts do not fit in it".into());
        let (rest, length) = data.split_last_chunk().ok_or_else(malformed)?;
        let start =
            rest.len().checked_sub(u32::from_le_bytes(*length) as usize).ok_or_else(malformed)?;
        let (body, root) = rest.split_at(start);
        let features: &str = wire::decode_prefix(root)?;
        Features::parse(features.as_bytes())?;
        let root: Self = wire::decode(root)?;
        let journal = body
            .get(root.inline.len as usize..)
            .and_then(|rest| rest.get(..root.journal_len as usize));
        let in_range = root.next_address < MAX_ADDRESS && root.inline.end() <= root.next_address;
        Ok((root, journal.filter(|_| in_range).ok_or_else(malformed)?))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ObjectRecord {
    pub id: ObjectId,
    pub stripes: u64,
    pub holders: Slots,
    /// The bytes that it was written with, without padding: what is not live of this is garbage.
    pub payload: u64,
    /// They take the place of any earlier placements of the same addresses.
    pub placements: Vec<Placement>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct LayoutRecord {
    pub current: LayoutId,
    /// Of the current key, which stays out of the journal so that old shares never tell a new key.
    pub fingerprint: [u8; 16],
    /// The layout that data is being moved out of.
    pub leaving: Option<(Descriptor, TagKey)>,
    pub retired: Vec<Retired>,
}

impl LayoutRecord {
    /// For a volume that has had no other layout.
    pub fn only(layout: &Layout) -> Self {
        let fingerprint = layout.key.fingerprint();
        Self { current: layout.id(), fingerprint, leaving: None, retired: Vec::new() }
    }

    pub fn retired_keys(&self) -> BTreeMap<LayoutId, TagKey> {
        self.retired.iter().map(|old| (old.id, old.key.clone())).collect()
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Retired {
    pub id: LayoutId,
    pub key: TagKey,
    /// Its nodes that we have not seen without its files.
    pub unpurged: Vec<NodeId>,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Record {
    Object(ObjectRecord),
    Drop(ObjectId),
    Holders(ObjectId, Slots),
    Layouts(LayoutRecord),
    /// The last commit of an earlier writer that is part of this history.
    Epoch(Epoch, u64),
    /// Where a node is or was. `index/paths.rs` knows the bytes.
    Path(NodeId, Vec<u8>),
}

pub enum JournalEntry<'a> {
    Log(Record),
    /// A record of the layer above.
    Upper(&'a [u8]),
    /// A record of a feature that a reader may ignore.
    ForNewerWriters,
}

/// Entries one after the other, each behind a 32-bit word: twice its length, plus 1 if it is ours.
#[derive(Clone, Default)]
pub struct Journal(pub Vec<u8>);

impl Journal {
    pub fn push_upper(&mut self, record: &[u8]) {
        assert!(record.len() <= wire::MAX_BYTES, "a record that could not be read back");
        self.0.extend_from_slice(&(2 * record.len() as u32).to_le_bytes());
        self.0.extend_from_slice(record);
    }

    pub fn push(&mut self, record: &Record) {
        let bytes = wire::encode(record).expect("the log caps the lists in its records");
        self.0.extend_from_slice(&(2 * bytes.len() as u32 + 1).to_le_bytes());
        self.0.extend_from_slice(&bytes);
    }

    pub fn len(&self) -> u64 {
        self.0.len() as u64
    }
}

/// Splits the first entry off `bytes`.
pub fn next_entry<'a>(bytes: &mut &'a [u8]) -> Result<JournalEntry<'a>, Error> {
    let cut_short = || Error::Malformed("a journal entry is cut short".into());
    let (word, rest) = bytes.split_first_chunk().ok_or_else(cut_short)?;
    let word = u32::from_le_bytes(*word);
    let (record, rest) = rest.split_at_checked(word as usize / 2).ok_or_else(cut_short)?;
    *bytes = rest;
    Ok(match (word % 2, record) {
        (0, _) => JournalEntry::Upper(record),
        (_, [tag, ..]) if *tag >= FIRST_SKIPPED_TAG => JournalEntry::ForNewerWriters,
        _ => JournalEntry::Log(wire::decode(record)?),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn golden_bytes_of_a_trailer_with_and_without_its_bookmark() {
        let root = Root {
            features: String::new(),
            chain: Vec::new(),
            inline: Span::new(0, 0),
            journal_len: 0,
            next_address: 0,
            layout: LayoutId(0),
            last_scrub: None,
        };
        let read = |bytes: &[u8]| {
            root.trailer(&[&(bytes.len() as u32).to_le_bytes(), bytes, &[0; 4]].concat())
        };
        let plain = Trailer { time: 9, ..Trailer::default() };
        assert_eq!(read(&[9, 0, 0, 0, 0]), Some(plain.clone()));
        let bookmark = Bookmark {
            time: 1,
            percent: 2,
            next_serial: 3,
            suspects: vec![4],
            absent: vec![NodeId(5)],
        };
        let marked = Trailer { scrub: Some(bookmark), ..plain };
        let golden = [9, 0, 0, 0, 0, 1, 1, 2, 3, 1, 4, 1, 5];
        assert_eq!(wire::encode(&marked).unwrap(), golden);
        assert_eq!(read(&golden), Some(marked));
    }
}
