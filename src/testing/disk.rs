//! A directory in memory that keeps apart what was written and what was synced. The simulator
//! and the fuzz targets both keep their nodes in it.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::sync::Arc;

use crate::node::Entry;

#[derive(Clone, Default)]
pub struct File {
    pub bytes: Arc<Vec<u8>>,
    pub bytes_synced: bool,
    pub name_synced: bool,
    /// Where it was written over without a sync, and what was there before.
    #[cfg(test)]
    pub overwritten: Vec<(usize, Vec<u8>)>,
}

#[derive(Clone, Default)]
pub struct Disk {
    pub files: BTreeMap<String, File>,
    pub folders: BTreeSet<String>,
    /// Removed files whose folder has not been synced since.
    pub unlinked: Vec<(String, File)>,
}

fn folder_of(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(folder, _)| folder)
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

    /// Makes an empty file, of which nothing is synced yet.
    pub fn create(&mut self, path: &str) -> io::Result<()> {
        if self.files.contains_key(path) {
            return Err(ErrorKind::AlreadyExists.into());
        }
        self.insert(path, File::default());
        Ok(())
    }

    pub fn write(&mut self, path: &str, bytes: Arc<Vec<u8>>) {
        if let Some(file) = self.files.get_mut(path) {
            file.bytes = bytes;
        }
    }

    pub fn sync(&mut self, path: &str) {
        if let Some(file) = self.files.get_mut(path) {
            file.bytes_synced = true;
        }
    }

    pub fn read(&self, path: &str, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let file = self.files.get(path).ok_or(ErrorKind::NotFound)?;
        let bytes = file.bytes.get(offset as usize..).unwrap_or_default();
        let count = bytes.len().min(buffer.len());
        buffer[..count].copy_from_slice(&bytes[..count]);
        Ok(count)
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
        if crate::node::names::is_removal_synced(path) && !self.folders.contains(path) {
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
}
