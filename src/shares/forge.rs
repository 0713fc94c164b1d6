//! Tags for bytes that do not deserve them, so that a test can show what the tags are for.

use super::format::constants::record_range;
use super::format::header::Header;
use super::format::keyring::Keyring;
use super::format::names;
use super::format::tag::Position;

/// `changed` is the file at `path` after damage, and `sound` the same before. Gives each share in
/// it the tag that it would need, under the key that `headers` give.
pub fn tag_anew(headers: &[&[u8]], path: &str, sound: &[u8], changed: &mut [u8]) -> Option<()> {
    let headers: Vec<Header> = headers.iter().filter_map(|file| Header::parse(file).ok()).collect();
    let keyring = Keyring::from_headers(&headers.iter().collect::<Vec<_>>());
    let (id, _) = names::parse_object_path(path)?;
    let layout = keyring.layout(id.layout)?;
    let key = layout.object_key(id);
    for stripe in 0.. {
        let range = record_range(stripe);
        let (Some(before), Some(after)) = (sound.get(range.clone()), changed.get_mut(range)) else {
            break;
        };
        let mut positions = (0..layout.code.n()).map(|slot| Position::Share { slot, stripe });
        if let Some(position) = positions.find(|position| key.verify(*position, before)) {
            key.write_tag(position, after);
        }
    }
    Some(())
}

/// The path and the bytes of the file that a record stands for, which is written to `journal`.
pub fn file_of_record(journal: &str, at: usize, record: &[u8]) -> (String, Vec<u8>) {
    use super::format::{label, names};
    let journal = names::JournalFile::parse(journal).unwrap();
    let records = label::records_in(journal, &[&vec![0; at], record].concat());
    let mut bytes = record.to_vec();
    for half in bytes.chunks_mut(record.len() / 2) {
        half.last_chunk_mut::<{ label::LABEL_BYTES }>().unwrap().fill(0);
    }
    (names::object_path(records.first().unwrap().id, 0), bytes)
}
