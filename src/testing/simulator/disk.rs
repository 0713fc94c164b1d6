//! What the simulator reads from a disk's names, and what it does to a disk as a whole.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::dice::Dice;
pub use crate::testing::disk::Disk;

pub fn is_header(path: &str) -> bool {
    path.ends_with(".header")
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

impl Disk {
    pub fn header(&self) -> Option<&String> {
        self.files.keys().rev().find(|path| is_header(path))
    }

    /// The layouts of which it has a header.
    pub fn layouts(&self) -> BTreeSet<&str> {
        self.files
            .keys()
            .filter(|path| is_header(path))
            .filter_map(|it| it.split('-').nth(1))
            .collect()
    }

    pub fn has_empty_folder(&self) -> bool {
        self.folders.iter().any(|folder| self.list(folder).is_some_and(|it| it.is_empty()))
    }

    pub fn is_empty(&self) -> bool {
        self.files.is_empty() && self.folders.is_empty()
    }

    pub fn has(&self, path: &String) -> bool {
        self.files.contains_key(path) || self.folders.contains(path)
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
        }
        copy
    }
}
