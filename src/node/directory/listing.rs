//! The names in a folder, within a bound on memory.

use std::io;
use std::os::fd::OwnedFd;

use crate::node::Entry;
use crate::text;

/// What a listing can make us allocate. It holds three million fences, or six million folders.
pub const MAX_LISTING_BYTES: usize = 384 << 20;
/// What an entry takes besides its name: its place in the list, and the allocator's own bytes.
const ENTRY_BYTES: usize = size_of::<Entry>() + 24;

/// Sorted by name, and without sizes. It calls `progress` for each.
pub fn names_in(folder: OwnedFd, max_bytes: usize, progress: &dyn Fn()) -> io::Result<Vec<Entry>> {
    let mut entries = Vec::new();
    let mut bytes = 0;
    for entry in rustix::fs::Dir::new(folder)? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        if name == "." || name == ".." {
            continue;
        }
        bytes += name.capacity() + ENTRY_BYTES;
        if bytes > max_bytes {
            return Err(io::Error::other(format!(
                "a folder has over {} entries, whose names take more than {}. Delete its empty \
                 folders, and move out what is not of secfs",
                entries.len(),
                text::size(max_bytes as u64)
            )));
        }
        entries.push(Entry { name, size: 0 });
        progress();
    }
    entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
    Ok(entries)
}
