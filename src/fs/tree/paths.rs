//! The paths of files: by their inodes, or by the bytes of the log that they hold.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::ControlFlow;

use super::tables::Tree;
use crate::base::path_tree::{PathTree, ROOT};
use crate::fs::record::EntryKey;
use crate::fs::table::Lifetime;
use crate::fs::types::{InodeId, SNAPSHOTS_NAME, View};
use crate::store::Span;

/// Finds paths, and climbs past each directory only once. Equal paths get one index, in any view.
pub struct Paths<'a> {
    tree: &'a Tree,
    found: PathTree<&'a [u8]>,
    indices: HashMap<(usize, &'a [u8]), usize>,
    /// `None` for a directory that the root does not lead to.
    directories: HashMap<(View, u64), Option<usize>>,
}

impl<'a> Paths<'a> {
    pub fn new(tree: &'a Tree) -> Self {
        Self {
            tree,
            found: PathTree::default(),
            indices: HashMap::new(),
            directories: HashMap::new(),
        }
    }

    pub fn found(&self) -> &PathTree<&'a [u8]> {
        &self.found
    }

    /// From the root of `view`, if that leads to the directory.
    pub fn find(&mut self, view: View, directory: u64, name: &'a [u8]) -> Option<usize> {
        let parent = self.directory(view, directory)?;
        Some(self.below(parent, name))
    }

    fn below(&mut self, parent: usize, name: &'a [u8]) -> usize {
        *self.indices.entry((parent, name)).or_insert_with(|| self.found.push(parent, name))
    }

    fn directory(&mut self, view: View, mut number: u64) -> Option<usize> {
        let mut climbed = Vec::new();
        let mut path = loop {
            if let Some(known) = self.directories.get(&(view, number)) {
                break (*known)?;
            }
            let inode = self.tree.inodes.get(view, &number)?;
            if number == InodeId::ROOT.0 {
                break ROOT;
            }
            // This stands if the climb ends anywhere but at the root, also in a ring.
            self.directories.insert((view, number), None);
            climbed.push((number, &*self.tree.entries.get(view, &inode.home)?.name));
            number = inode.home.directory;
        };
        for (number, name) in climbed.into_iter().rev() {
            path = self.below(path, name);
            self.directories.insert((view, number), Some(path));
        }
        Some(path)
    }
}

/// A name of a file with some data that is looked for.
struct Touching<'a> {
    directory: u64,
    name: &'a [u8],
    lifetime: Lifetime,
    extents: &'a [Lifetime],
}

impl Tree {
    /// Gives `hear` the sorted paths, in the live tree and in snapshots, of the files with data in
    /// `spans`. It holds those of one snapshot at a time.
    pub fn paths_touching(
        &self,
        spans: &[Span],
        hear: &mut dyn FnMut(Vec<u8>) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let files = self.files_touching(spans);
        let names = self.names_of_files(&files);
        let prefix = |name: &[u8]| [SNAPSHOTS_NAME, name, b""].join(&b'/');
        let snapshots =
            self.snapshots_from(0).map(|(at, it)| (prefix(&it.name), View::Snapshot(at)));
        let snapshots: BTreeMap<Vec<u8>, View> = snapshots.collect();
        let first_in_snapshots = [SNAPSHOTS_NAME, b"/"].concat();
        let mut live = self.sorted_paths(View::Live, &names).peekable();
        while let Some(path) = live.next_if(|path| *path < first_in_snapshots) {
            hear(path)?;
        }
        for (prefix, view) in snapshots {
            self.sorted_paths(view, &names)
                .try_for_each(|path| hear([&prefix[..], &path].concat()))?;
        }
        live.try_for_each(hear)
    }

    /// How many of those are in the live tree.
    pub fn count_touching(&self, spans: &[Span]) -> usize {
        let files = self.files_touching(spans);
        self.find_paths(View::Live, &self.names_of_files(&files)).1.len()
    }

    fn names_of_files<'a>(&'a self, files: &'a BTreeMap<u64, Vec<Lifetime>>) -> Vec<Touching<'a>> {
        let names = self.entries.versions().filter_map(|(key, lifetime, entry)| {
            let extents = files.get(&entry.number)?;
            Some(Touching { directory: key.directory, name: &entry.name, lifetime, extents })
        });
        names.collect()
    }

    fn find_paths<'a>(
        &'a self,
        view: View,
        names: &[Touching<'a>],
    ) -> (Paths<'a>, BTreeSet<usize>) {
        let mut paths = Paths::new(self);
        let is_seen = |it: &&Touching<'_>| {
            it.lifetime.includes(view) && it.extents.iter().any(|extent| extent.includes(view))
        };
        let found =
            names.iter().filter(is_seen).filter_map(|it| paths.find(view, it.directory, it.name));
        let found = found.collect();
        (paths, found)
    }

    fn sorted_paths<'a>(
        &'a self,
        view: View,
        names: &[Touching<'a>],
    ) -> impl Iterator<Item = Vec<u8>> {
        let (Paths { found: paths, .. }, found) = self.find_paths(view, names);
        let ranks = paths.ranks();
        let mut found = Vec::from_iter(found);
        found.sort_by_key(|index| ranks[*index]);
        found.into_iter().map(move |index| paths.shown(index))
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
}
