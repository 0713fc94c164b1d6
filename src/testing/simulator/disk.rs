//! What the simulator reads from a disk's names, and what it does to a disk as a whole.

use std::sync::Arc;

use super::dice::Dice;
pub use crate::testing::disk::Disk;

pub fn is_header(path: &str) -> bool {
    path.ends_with(".header")
}

pub fn is_journal(path: &str) -> bool {
    path.starts_with("journal-")
}

/// The path of an object's first copy, if `path` is that of any copy.
pub fn object_of(path: &str) -> Option<&str> {
    let end = path.match_indices('-').nth(4).map_or(path.len(), |(index, _)| index);
    path.contains('/').then(|| &path[..end])
}

/// The serial of the object that `path` is a file of.
pub fn serial_of(path: &str) -> Option<u64> {
    u64::from_str_radix(object_of(path)?.split('-').nth(1)?, 16).ok()
}

/// What a loss of power leaves of a record: all, nothing, or some of its sectors.
fn undo_in_part(bytes: &mut [u8], old: &[u8], dice: &mut Dice) -> Option<&'static str> {
    match dice.below(4) {
        0 => None,
        1 => {
            bytes.copy_from_slice(old);
            Some("power loss: a record is lost")
        }
        _ => {
            let piece = dice.pick(&[512, 4096, bytes.len() / 2]);
            for (new, old) in bytes.chunks_mut(piece).zip(old.chunks(piece)) {
                if dice.one_in(2) {
                    new.copy_from_slice(old);
                }
            }
            Some("power loss: a record is torn")
        }
    }
}

impl Disk {
    pub fn header(&self) -> Option<&String> {
        self.files.keys().rev().find(|path| is_header(path))
    }

    pub fn has_empty_folder(&self) -> bool {
        self.folders.iter().any(|folder| self.list(folder).is_some_and(|it| it.is_empty()))
    }

    /// In whole blocks.
    pub fn used_bytes(&self) -> u64 {
        self.files.values().map(|file| file.bytes.len().next_multiple_of(4096) as u64).sum()
    }

    /// A file system makes a removal durable before it gives those blocks to another file. So no
    /// more than `most_bytes` can be there after a loss of power.
    pub fn make_room(&mut self, most_bytes: u64) {
        let removed = self.unlinked.iter().map(|(_, file)| file.bytes.len().next_multiple_of(4096));
        if self.used_bytes() + removed.sum::<usize>() as u64 > most_bytes {
            self.unlinked.clear();
        }
    }

    pub fn is_empty(&self) -> bool {
        self.files.is_empty() && self.folders.is_empty()
    }

    pub fn has(&self, path: &String) -> bool {
        self.files.contains_key(path) || self.folders.contains(path)
    }

    /// Returns the file's bytes as they were before.
    pub fn overwrite(&mut self, path: &str, at: usize, new: &[u8]) -> Option<Arc<Vec<u8>>> {
        let file = self.files.get_mut(path)?;
        let before = file.bytes.clone();
        let bytes = Arc::make_mut(&mut file.bytes);
        bytes.resize(bytes.len().max(at + new.len()), 0);
        file.overwritten.push((at, bytes[at..][..new.len()].to_vec()));
        bytes[at..][..new.len()].copy_from_slice(new);
        Some(before)
    }

    /// A write whose own sync has failed stays unsynced.
    pub fn sync_last_overwrite(&mut self, path: &str) {
        if let Some(file) = self.files.get_mut(path) {
            file.overwritten.pop();
        }
    }

    /// Whatever was not synced is kept, lost or torn, each file by itself. Returns what happened.
    pub fn lose_power(&mut self, dice: &mut Dice) -> Vec<&'static str> {
        let mut events = Vec::new();
        for (path, file) in std::mem::take(&mut self.unlinked) {
            if dice.one_in(2) && !self.files.contains_key(&path) {
                self.insert(&path, file);
                events.push("power loss: a removed file is back");
            }
        }
        self.files.retain(|_, file| {
            if !file.name_synced && dice.one_in(3) {
                events.push("power loss: a new file is gone");
                return false;
            }
            for (at, old) in std::mem::take(&mut file.overwritten).into_iter().rev() {
                let bytes = Arc::make_mut(&mut file.bytes).get_mut(at..at + old.len());
                events.extend(bytes.and_then(|bytes| undo_in_part(bytes, &old, dice)));
            }
            if !file.bytes_synced && !dice.one_in(4) {
                let bytes = Arc::make_mut(&mut file.bytes);
                let at = dice.below(bytes.len());
                match dice.below(4) {
                    0 => bytes.clear(),
                    1 => bytes.truncate(at),
                    2 => bytes[at..].fill(0),
                    _ => bytes[..at].fill(0),
                }
                events.push("power loss: a new file is torn");
            }
            file.bytes_synced = true;
            file.name_synced = true;
            true
        });
        events
    }

    /// What `cp -a` and `sync` would make of it.
    pub fn copy(&self) -> Self {
        let mut copy = Self { unlinked: Vec::new(), ..self.clone() };
        for file in copy.files.values_mut() {
            file.bytes_synced = true;
            file.name_synced = true;
            file.overwritten.clear();
        }
        copy
    }
}
