//! The labels by which the records of a journal file are found.
//!
//! A record has the bytes of a commit's file, and a label at the end of each half, where that file
//! has zeros. A label stands for the file's name and size. Like those, it is believed only as far
//! as the tags of the shares bear it out.

use std::collections::BTreeSet;

use super::constants::{BLOCK_BYTES, NOTE_RECORD_BYTES, RECORD_BYTES};
use super::ids::{Kind, ObjectId};
use super::names::{JournalFile, MAX_COUNT};
use super::tag;

pub const LABEL_BYTES: usize = 64;
const FIELD_BYTES: usize = 40;
/// No more of a journal file is read.
pub const MAX_JOURNAL_BYTES: usize = 4 << 20;
pub const MAX_RECORD_BYTES: usize = 256 << 10;

const _: () = assert!(
    MAX_RECORD_BYTES / 2 / BLOCK_BYTES * (RECORD_BYTES - BLOCK_BYTES) + NOTE_RECORD_BYTES
        <= BLOCK_BYTES - LABEL_BYTES,
    "a label lies behind the note"
);

/// A commit in a journal file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Record {
    pub id: ObjectId,
    pub offset: u32,
    pub size: u32,
}

impl Record {
    fn label(self, file: JournalFile) -> [u8; LABEL_BYTES] {
        let mut label = [0; LABEL_BYTES];
        label[..8].copy_from_slice(&self.id.serial.to_le_bytes());
        label[8..16].copy_from_slice(&self.id.floor.to_le_bytes());
        label[16..20].copy_from_slice(&self.offset.to_le_bytes());
        label[20..23].copy_from_slice(&self.size.to_le_bytes()[..3]);
        label[23] = self.id.salt.is_some().into();
        label[24..FIELD_BYTES].copy_from_slice(&self.id.salt.unwrap_or_default());
        let checksum = tag::sha256(&[file.name().as_bytes(), &label[..FIELD_BYTES]].concat());
        label[FIELD_BYTES..].copy_from_slice(&checksum[..LABEL_BYTES - FIELD_BYTES]);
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
        let is_sane = (1..=MAX_RECORD_BYTES).contains(&size)
            && size.is_multiple_of(2 * BLOCK_BYTES)
            && [size / 2, size].contains(&end.checked_sub(offset)?)
            && id.serial.max(id.floor) < MAX_COUNT;
        let record = Self { id, offset: offset as u32, size: size as u32 };
        (is_sane && record.label(file) == *label).then_some(record)
    }

    /// Makes the bytes of the commit's file into those of this record.
    pub fn put_labels(self, file: JournalFile, bytes: &mut [u8]) {
        assert!(file.may_hold(self.id) && bytes.len() == self.size as usize);
        let label = self.label(file);
        for end in [bytes.len() / 2, bytes.len()] {
            bytes[end - LABEL_BYTES..end].copy_from_slice(&label);
        }
    }
}

/// The records of which a journal file has a label. Any of them may be torn or written over.
pub fn records_in(file: JournalFile, bytes: &[u8]) -> BTreeSet<Record> {
    let blocks = bytes.chunks_exact(BLOCK_BYTES).enumerate();
    let parse = |(index, block): (usize, &[u8])| {
        Record::parse(file, block.last_chunk()?, (index + 1) * BLOCK_BYTES)
    };
    blocks.filter_map(parse).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shares::format::ids::{Epoch, LayoutId};

    const SIZE: usize = 4 * BLOCK_BYTES;
    const FILE: JournalFile =
        JournalFile { layout: LayoutId(3), epoch: Epoch { number: 4, writer: 5 }, copy: 8 };

    fn journal(salt: Option<[u8; 16]>) -> (Record, Vec<u8>) {
        let (epoch, layout) = (FILE.epoch, FILE.layout);
        let id = ObjectId { epoch, serial: 7, floor: 6, kind: Kind::Commit, layout, salt };
        let record = Record { id, offset: SIZE as u32, size: SIZE as u32 };
        let mut bytes = vec![0; 3 * SIZE];
        record.put_labels(FILE, &mut bytes[SIZE..2 * SIZE]);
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
