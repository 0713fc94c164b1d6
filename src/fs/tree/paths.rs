//! The paths of files: by their inodes, or by the bytes of the log that they hold.

use std::collections::{BTreeMap, BTreeSet};

use super::{Tree, viewers};
use crate::fs::record::EntryKey;
use crate::fs::table::{Lifetime, View};
use crate::fs::{InodeId, SNAPSHOTS_NAME};
use crate::store::Span;

impl Tree {
    /// The sorted paths, in the live tree and in snapshots, of the files with data in `spans`.
    pub fn paths_touching(&self, spans: &[Span]) -> Vec<Vec<u8>> {
        let files = self.files_touching(spans);
        let mut paths = BTreeSet::new();
        for (key, lifetime, entry) in self.entries.versions() {
            let Some(extents) = files.get(&entry.number) else { continue };
            let snapshots = viewers(&self.snapshots, lifetime).map(View::Snapshot);
            for view in snapshots.chain([View::Live]) {
                if lifetime.includes(view) && extents.iter().any(|extent| extent.includes(view)) {
                    paths.extend(self.full_path(view, key.directory, &entry.name));
                }
            }
        }
        paths.into_iter().collect()
    }

    /// For each inode with data in `spans`, the lifetimes of those extents.
    fn files_touching(&self, spans: &[Span]) -> BTreeMap<u64, Vec<Lifetime>> {
        // With each end raised to the greatest so far, one search answers for spans that overlap.
        let spans = spans.iter().filter(|span| span.len > 0);
        let mut reach: Vec<_> = spans.map(|span| (span.start.0, span.end())).collect();
        reach.sort_unstable();
        for index in 1..reach.len() {
            reach[index].1 = reach[index].1.max(reach[index - 1].1);
        }
        let mut files = BTreeMap::<_, Vec<_>>::new();
        for ((number, _), lifetime, span) in self.extents.versions() {
            let earlier = &reach[..reach.partition_point(|(start, _)| *start < span.end())];
            if earlier.last().is_some_and(|(_, end)| *end > span.start.0) {
                files.entry(*number).or_default().push(lifetime);
            }
        }
        files.values_mut().for_each(Vec::dedup);
        files
    }

    /// From the top of the mount.
    fn full_path(&self, view: View, directory: u64, name: &[u8]) -> Option<Vec<u8>> {
        let path = self.path(view, directory, name)?;
        let View::Snapshot(generation) = view else { return Some(path) };
        Some([SNAPSHOTS_NAME, &self.snapshots.get(&generation)?.name, &path].join(&b'/'))
    }

    /// Each name that these inodes have in `view`, with its place and its inode's number.
    pub fn names_of(
        &self,
        view: View,
        numbers: &BTreeSet<u64>,
    ) -> impl Iterator<Item = (EntryKey, &[u8], u64)> {
        self.entries.versions().filter_map(move |(key, lifetime, entry)| {
            let is_wanted = lifetime.includes(view) && numbers.contains(&entry.number);
            is_wanted.then_some((*key, &*entry.name, entry.number))
        })
    }

    /// From the root of `view`, if that leads to the directory.
    pub fn path(&self, view: View, directory: u64, name: &[u8]) -> Option<Vec<u8>> {
        let mut names = vec![name];
        for (number, inode) in self.ancestors(view, directory) {
            if number == InodeId::ROOT.0 {
                names.reverse();
                return Some(names.join(&b'/'));
            }
            names.push(&self.entries.get(view, &inode.home)?.name);
        }
        None
    }
}
