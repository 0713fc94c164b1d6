//! Finding the records in a node's journal files. It runs inside a survey.

use std::collections::BTreeMap;
use std::io;

use super::label::{self, BLOCK_BYTES, JournalFile, JournalRecord, MAX_JOURNAL_BYTES};
use crate::node::worker::{Node, Work};

/// A writer leaves one journal file behind when it is killed, and the next removes it.
const MAX_FILES: usize = 1024;

/// Also says whether any of the files was new to us. `root` has the names in the directory itself.
pub fn records(node: &Node, root: &[String]) -> io::Result<(Vec<JournalRecord>, bool)> {
    let mut found = BTreeMap::new();
    for file in root.iter().filter_map(|name| JournalFile::parse(name)) {
        if found.len() == MAX_FILES {
            return Err(io::Error::other(format!("it has over {MAX_FILES} journal files")));
        }
        found.extend(records_in(node, file)?.map(|records| (file, records)));
    }
    Ok(node.journal.lock().replace(found))
}

/// `None` if the file has just gone.
fn records_in(node: &Node, file: JournalFile) -> io::Result<Option<Vec<JournalRecord>>> {
    node.note_progress(Work::Survey);
    let name = file.name();
    let mut bytes = vec![0; MAX_JOURNAL_BYTES];
    let length = match node.read(&name, 0, &mut bytes) {
        Ok(length) => length,
        Err(error) if error.kind() == io::ErrorKind::NotFound && node.is_still_there() => {
            return Ok(None);
        }
        Err(error) if error.kind() == io::ErrorKind::IsADirectory => return Ok(None),
        Err(_) => read_around_a_bad_block(node, &name, &mut bytes)?,
    };
    Ok(Some(label::records_in(file, &bytes[..length]).into_iter().collect()))
}

/// One bad block hides no record, since each has two labels. With more, nobody can tell what the
/// node holds, and it must not seem to lack a commit.
fn read_around_a_bad_block(node: &Node, name: &str, bytes: &mut [u8]) -> io::Result<usize> {
    let mut has_failed = false;
    let mut length = 0;
    for block in bytes.chunks_mut(BLOCK_BYTES) {
        match node.read(name, length as u64, block) {
            Ok(count) if count < BLOCK_BYTES => break,
            Ok(_) => node.note_progress(Work::Survey),
            Err(error) if has_failed => {
                return Err(io::Error::new(error.kind(), format!("cannot read {name}: {error}")));
            }
            Err(_) => has_failed = true,
        }
        length += BLOCK_BYTES;
    }
    Ok(length)
}
