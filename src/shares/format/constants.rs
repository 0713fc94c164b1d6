//! The numbers that the format fixes.

use std::ops::Range;

pub const FORMAT_VERSION: u32 = 1;

pub const BLOCK_BYTES: usize = 4096;
pub const TAG_BYTES: usize = 16;
/// A share and its tag, as they lie in a file.
pub const RECORD_BYTES: usize = BLOCK_BYTES + TAG_BYTES;

pub const NOTE_BYTES: usize = 56;
pub const NOTE_RECORD_BYTES: usize = NOTE_BYTES + TAG_BYTES;
/// Bytes at the end of a commit's files. They are tagged but not secret-shared, so that a single
/// node can tell them.
pub type NoteBytes = [u8; NOTE_BYTES];

/// Where the share of a stripe lies in a node's file, with its tag.
pub fn record_range(stripe: u64) -> Range<usize> {
    let start = stripe as usize * RECORD_BYTES;
    start..start + RECORD_BYTES
}

/// The same without the tag.
pub fn share_range(stripe: u64) -> Range<usize> {
    let start = record_range(stripe).start;
    start..start + BLOCK_BYTES
}
