//! What the fuzz targets and the simulator know of journal files.

use super::label::{self, BLOCK_BYTES, FIELD_BYTES, JournalFile, LABEL_BYTES};
use crate::node::ids::LayoutId;
use crate::node::names::{self, Fence};

/// Takes `fields` for those of a label, and makes its checksum right.
pub fn fuzz_label(fields: &[u8]) {
    let file = JournalFile::parse("journal-0000000000000001-1-1").expect("it is well formed");
    let mut label = [0; LABEL_BYTES];
    label[..FIELD_BYTES].iter_mut().zip(fields).for_each(|(byte, field)| *byte = *field);
    label::add_checksum(file, &mut label);
    let block = [&[0; BLOCK_BYTES - LABEL_BYTES][..], &label].concat();
    for record in label::records_in(file, &block.repeat(4)) {
        assert!((record.at.offset + record.size / 2) as usize <= 4 * BLOCK_BYTES);
    }
}

/// No name is of two kinds.
pub fn fuzz_name(name: &str) {
    let kinds = [
        names::is_header(name),
        Fence::parse(name).is_some(),
        names::parse_object_path(name).is_some(),
        names::parse_layout_folder(name).is_some()
            || names::Folder::parse(LayoutId(1), name).is_some(),
        JournalFile::parse(name).is_some(),
        names::is_litter(name),
    ];
    assert!(kinds.iter().filter(|is| **is).count() <= 1);
}

/// The path and the bytes of the file that a record stands for, which is written to `journal`.
#[cfg(test)]
pub fn file_of_record(journal: &str, at: usize, record: &[u8]) -> (String, Vec<u8>) {
    let journal = JournalFile::parse(journal).unwrap();
    let records = label::records_in(journal, &[&vec![0; at], record].concat());
    let mut bytes = record.to_vec();
    for half in bytes.chunks_mut(record.len() / 2) {
        half.last_chunk_mut::<LABEL_BYTES>().unwrap().fill(0);
    }
    (names::object_path(records.first().unwrap().id, 0), bytes)
}
