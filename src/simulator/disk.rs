//! A directory in memory that keeps apart what was written and what was synced.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::dice::Dice;
use crate::node::Entry;

#[derive(Clone, Default)]
pub struct File {
    pub bytes: Arc<Vec<u8>>,
    pub bytes_synced: bool,
    pub name_synced: bool,
}

#[derive(Clone, Default)]
pub struct Disk {
    pub files: BTreeMap<String, File>,
    folders: BTreeSet<String>,
    /// Removed files whose folder has not been synced since.
    unlinked: Vec<(String, File)>,
}

fn folder_of(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(folder, _)| folder)
}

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
    pub fn insert(&mut self, path: &str, file: File) {
        for (end, _) in path.match_indices('/') {
            if !self.folders.contains(&path[..end]) {
                self.folders.insert(path[..end].into());
            }
        }
        self.files.insert(path.into(), file);
    }

    pub fn header(&self) -> Option<&String> {
        self.files.keys().rev().find(|path| is_header(path))
    }

    pub fn has(&self, path: &String) -> bool {
        self.files.contains_key(path) || self.folders.contains(path)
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

    pub fn list(&self, folder: &str) -> Option<Vec<Entry>> {
        let folders = self.folders.iter().map(|path| (path, 0));
        let all = folders.chain(self.files.iter().map(|(path, file)| (path, file.bytes.len())));
        let prefix = if folder.is_empty() { String::new() } else { format!("{folder}/") };
        let inside = all.filter_map(|(path, size)| {
            let name = path.strip_prefix(&prefix).filter(|name| !name.contains('/'))?;
            Some(Entry { name: name.into(), size: size as u64 })
        });
        (folder.is_empty() || self.folders.contains(folder)).then(|| inside.collect())
    }

    pub fn remove(&mut self, path: &str) {
        if let Some(entry) = self.files.remove_entry(path) {
            self.unlinked.push(entry);
        } else if self.list(path).is_some_and(|entries| entries.is_empty()) {
            self.folders.remove(path);
        }
        if crate::node::is_removal_synced(path) && !self.folders.contains(path) {
            self.unlinked.retain(|(other, _)| !other.starts_with(path));
        }
    }

    pub fn sync_folder_of(&mut self, path: &str) {
        let folder = folder_of(path);
        self.unlinked.retain(|(other, _)| folder_of(other) != folder);
        for (other, file) in self.files.iter_mut().filter(|(_, file)| !file.name_synced) {
            file.name_synced = folder_of(other) == folder;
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
            (file.bytes_synced, file.name_synced) = (true, true);
            true
        });
        events
    }

    /// What `cp -a` and `sync` would make of it.
    pub fn copy(&self) -> Self {
        let mut copy = Self { unlinked: Vec::new(), ..self.clone() };
        copy.files
            .values_mut()
            .for_each(|file| (file.bytes_synced, file.name_synced) = (true, true));
        copy
    }
}
