//! The name of a journal file, and the labels by which its records are found. No I/O.
//!
//! A record has the bytes of a commit's file, and a label at the end of each half, where that file
//! has zeros. A label stands for the file's name and size. Like those, it is believed only as far
//! as the tags of the shares bear it out.

use std::collections::BTreeSet;

use aws_lc_rs::digest::{SHA256, digest};

use crate::node::ids::{Epoch, Kind, LayoutId, ObjectId};
use crate::node::names::{self, CopyNumber, MAX_COUNT};

/// What a disk writes whole, or may spoil whole.
pub const BLOCK_BYTES: usize = 4096;
pub const LABEL_BYTES: usize = 64;
pub const FIELD_BYTES: usize = 40;
/// No more of a journal file is read.
pub const MAX_JOURNAL_BYTES: usize = 4 << 20;
/// No larger commit may be staged.
pub const MAX_STAGED_BYTES: usize = 256 << 10;
/// Each half of such a commit must end in so many bytes that hold nothing.
pub const STAGING_PADDING_BYTES: usize = LABEL_BYTES;

/// A file that holds commits of one writer in one layout, as records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct JournalFile {
    pub layout: LayoutId,
    pub epoch: Epoch,
    copy: CopyNumber,
}

impl JournalFile {
    pub fn of(commit: ObjectId, copy: CopyNumber) -> Self {
        Self { layout: commit.layout, epoch: commit.epoch, copy }
    }

    pub fn may_hold(self, id: ObjectId) -> bool {
        id.kind == Kind::Commit && self == Self::of(id, self.copy)
    }

    pub fn at(self, offset: u32) -> StagedAt {
        StagedAt { copy: self.copy, offset }
    }

    pub fn name(self) -> String {
        let Epoch { number, writer } = self.epoch;
        format!("journal-{}-{number:x}-{writer:x}{}", self.layout, names::copy_suffix(self.copy))
    }

    pub fn parse(name: &str) -> Option<Self> {
        let mut parts = name.strip_prefix("journal-")?.split('-');
        let layout = names::parse_layout_folder(parts.next()?)?;
        let epoch =
            Epoch { number: names::count(parts.next()?)?, writer: names::hex(parts.next()?)? };
        let copy = names::parse_copy(parts.next())?;
        Some(Self { layout, epoch, copy }).filter(|it| it.name() == name)
    }
}

/// With a commit's id, this says where its record is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct StagedAt {
    copy: CopyNumber,
    pub(super) offset: u32,
}

impl StagedAt {
    pub(super) fn file(self, id: ObjectId) -> JournalFile {
        JournalFile::of(id, self.copy)
    }

    /// The path of the journal file, and the offset in it.
    pub(in crate::node) fn in_file(self, id: ObjectId) -> (String, u64) {
        (self.file(id).name(), self.offset.into())
    }
}

/// A commit in a journal file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct JournalRecord {
    pub id: ObjectId,
    pub at: StagedAt,
    pub size: u32,
}

/// Completes a label whose fields are there.
pub fn add_checksum(file: JournalFile, label: &mut [u8; LABEL_BYTES]) {
    let checksum = digest(&SHA256, &[file.name().as_bytes(), &label[..FIELD_BYTES]].concat());
    label[FIELD_BYTES..].copy_from_slice(&checksum.as_ref()[..LABEL_BYTES - FIELD_BYTES]);
}

impl JournalRecord {
    fn label(self) -> [u8; LABEL_BYTES] {
        let mut label = [0; LABEL_BYTES];
        label[..8].copy_from_slice(&self.id.serial.to_le_bytes());
        label[8..16].copy_from_slice(&self.id.floor.to_le_bytes());
        label[16..20].copy_from_slice(&self.at.offset.to_le_bytes());
        label[20..23].copy_from_slice(&self.size.to_le_bytes()[..3]);
        label[23] = self.id.salt.is_some().into();
        label[24..FIELD_BYTES].copy_from_slice(&self.id.salt.unwrap_or_default());
        add_checksum(self.at.file(self.id), &mut label);
        label
    }

    /// The record that a label tells of, if that label belongs at the `end` where it was found.
    fn parse(file: JournalFile, label: &[u8; LABEL_BYTES], end: usize) -> Option<Self> {
        let number = |bytes: &[u8]| bytes.iter().rfold(0, |sum, byte| sum << 8 | u64::from(*byte));
        let id = ObjectId {
            epoch: file.epoch,
            serial: number(&label[..8]),
            floor: number(&label[8..16]),
            kind: Kind::Commit,
            layout: file.layout,
            salt: label[24..].first_chunk().copied().filter(|_| label[23] == 1),
        };
        let offset = number(&label[16..20]) as usize;
        let size = number(&label[20..23]) as usize;
        let is_sane = (1..=MAX_STAGED_BYTES).contains(&size)
            && size.is_multiple_of(2 * BLOCK_BYTES)
            && [size / 2, size].contains(&end.checked_sub(offset)?)
            && id.serial.max(id.floor) < MAX_COUNT;
        let record = Self { id, at: file.at(offset as u32), size: size as u32 };
        (is_sane && record.label() == *label).then_some(record)
    }

    /// Makes the bytes of the commit's file into those of this record.
    pub fn put_labels(self, bytes: &mut [u8]) {
        assert!(self.id.kind == Kind::Commit && bytes.len() == self.size as usize);
        let label = self.label();
        for end in [bytes.len() / 2, bytes.len()] {
            bytes[end - LABEL_BYTES..end].copy_from_slice(&label);
        }
    }
}

/// The records of which a journal file has a label. Any of them may be torn or written over.
pub fn records_in(file: JournalFile, bytes: &[u8]) -> BTreeSet<JournalRecord> {
    let blocks = bytes.chunks_exact(BLOCK_BYTES).enumerate();
    let parse = |(index, block): (usize, &[u8])| {
        JournalRecord::parse(file, block.last_chunk()?, (index + 1) * BLOCK_BYTES)
    };
    blocks.filter_map(parse).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZE: usize = 4 * BLOCK_BYTES;
    const FILE: JournalFile =
        JournalFile { layout: LayoutId(3), epoch: Epoch { number: 4, writer: 5 }, copy: 8 };

    fn journal(salt: Option<[u8; 16]>) -> (JournalRecord, Vec<u8>) {
        let (epoch, layout) = (FILE.epoch, FILE.layout);
        let id = ObjectId { epoch, serial: 7, floor: 6, kind: Kind::Commit, layout, salt };
        let record = JournalRecord { id, at: FILE.at(SIZE as u32), size: SIZE as u32 };
        let mut bytes = vec![0; 3 * SIZE];
        record.put_labels(&mut bytes[SIZE..2 * SIZE]);
        (record, bytes)
    }

    #[test]
    fn either_label_finds_its_record() {
        for salt in [None, Some([9; 16])] {
            let (record, bytes) = journal(salt);
            for at in (SIZE..2 * SIZE).filter(|at| at % BLOCK_BYTES >= BLOCK_BYTES - LABEL_BYTES) {
                let mut rotten = bytes.clone();
                rotten[at] ^= 1;
                assert_eq!(records_in(FILE, &rotten), [record].into());
            }
        }
    }

    #[test]
    fn a_record_counts_only_in_its_file_and_at_its_place() {
        let (_, mut bytes) = journal(None);
        assert!(records_in(JournalFile { copy: 12, ..FILE }, &bytes).is_empty());
        bytes.rotate_right(SIZE);
        assert!(records_in(FILE, &bytes).is_empty());
    }
}
