//! What differs between two views, by path. It reads no file data.
//!
//! A name that has gone is paired with one that has come, in this order: the same name in the same
//! directory for the same inode, which is no difference; the same inode, which is a rename; the same
//! place or path, which is a file that was replaced, as editors do it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use serde::{Deserialize, Serialize};

use super::extents::Extent;
use super::paths::Paths;
use super::tables::{Tree, values_of};
use crate::fs::limits::MAX_FILE_BYTES;
use crate::fs::record::Inode;
use crate::fs::types::{FileKind, InodeId, View};

/// Paths start at the root, which is `.` itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Difference<Path = Vec<u8>> {
    Added(Path),
    Removed(Path),
    /// In content, mode, owner, extended attributes or, unless it is a directory, time of change.
    Changed(Path),
    /// What lies in a renamed directory is not listed for that.
    Renamed {
        from: Path,
        to: Path,
    },
}

impl<Path> Difference<Path> {
    /// The later path, if there are two.
    pub fn path(&self) -> &Path {
        match self {
            Self::Added(path) | Self::Removed(path) | Self::Changed(path) => path,
            Self::Renamed { to, .. } => to,
        }
    }

    fn map<Other>(self, convert: impl Fn(Path) -> Other) -> Difference<Other> {
        match self {
            Self::Added(path) => Difference::Added(convert(path)),
            Self::Removed(path) => Difference::Removed(convert(path)),
            Self::Changed(path) => Difference::Changed(convert(path)),
            Self::Renamed { from, to } => {
                Difference::Renamed { from: convert(from), to: convert(to) }
            }
        }
    }
}

/// How many differences there are of each kind.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct DifferenceTally {
    pub added: u64,
    pub removed: u64,
    pub changed: u64,
    pub renamed: u64,
}

/// A name in one of the views.
struct NameLink<'a> {
    directory: u64,
    name: &'a [u8],
    number: u64,
    is_directory: bool,
    /// Its index in `Paths`.
    path: usize,
}

/// The names that only the old view has, and those that only the new one has.
struct Unpaired<'a> {
    gone: Vec<NameLink<'a>>,
    come: Vec<NameLink<'a>>,
}

impl<'a> Unpaired<'a> {
    /// Takes out the pairs that agree in `key`.
    fn pair_by<K: Ord>(
        &mut self,
        key: impl Fn(&NameLink<'a>) -> K,
    ) -> Vec<(NameLink<'a>, NameLink<'a>)> {
        let mut pairs = Vec::new();
        if self.gone.is_empty() || self.come.is_empty() {
            return pairs;
        }
        let mut gone = BTreeMap::<K, VecDeque<NameLink<'a>>>::new();
        for link in self.gone.drain(..) {
            gone.entry(key(&link)).or_default().push_back(link);
        }
        for new in std::mem::take(&mut self.come) {
            match gone.get_mut(&key(&new)).and_then(VecDeque::pop_front) {
                Some(old) => pairs.push((old, new)),
                None => self.come.push(new),
            }
        }
        self.gone = gone.into_values().flatten().collect();
        pairs
    }
}

impl Tree {
    /// In the order of their paths, each of which is spelt out only when its turn comes.
    pub fn diff(&self, old: View, new: View) -> impl Iterator<Item = Difference> {
        let mut paths = Paths::new(self);
        let mut differences = self.differences(old, new, &mut paths);
        let ranks = paths.found().ranks();
        differences.sort_by_key(|difference| ranks[*difference.path()]);
        differences.into_iter().map(move |it| it.map(|index| paths.found().shown(index)))
    }

    pub fn tally(&self, old: View, new: View) -> DifferenceTally {
        let mut tally = DifferenceTally::default();
        for difference in self.differences(old, new, &mut Paths::new(self)) {
            *match difference {
                Difference::Added(_) => &mut tally.added,
                Difference::Removed(_) => &mut tally.removed,
                Difference::Changed(_) => &mut tally.changed,
                Difference::Renamed { .. } => &mut tally.renamed,
            } += 1;
        }
        tally
    }

    fn differences<'a>(
        &'a self,
        old: View,
        new: View,
        paths: &mut Paths<'a>,
    ) -> Vec<Difference<usize>> {
        let gone = self.own_links(old, new, paths);
        let mut names = Unpaired { gone, come: self.own_links(new, old, paths) };
        names.pair_by(|link| (link.directory, link.name, link.number));
        let mut moved = names.pair_by(|link| link.number);
        moved.retain(|(from, to)| from.path != to.path);
        let mut replaced = names.pair_by(|link| (link.directory, link.name, link.is_directory));
        replaced.extend(names.pair_by(|link| (link.path, link.is_directory)));

        let mut changed = self.changed_paths(old, new, paths);
        for link in &names.come {
            changed.remove(&link.path);
        }
        for (was, is) in replaced {
            if self.differs((old, was.number), (new, is.number)) {
                changed.insert(is.path);
            } else {
                changed.remove(&is.path);
            }
        }
        let mut differences = Vec::new();
        differences.extend(names.gone.into_iter().map(|link| Difference::Removed(link.path)));
        differences.extend(names.come.into_iter().map(|link| Difference::Added(link.path)));
        for (from, to) in moved {
            differences.push(Difference::Renamed { from: from.path, to: to.path });
        }
        differences.extend(changed.into_iter().map(Difference::Changed));
        differences
    }

    /// The names whose entries only `view` has.
    fn own_links<'a>(
        &'a self,
        view: View,
        other: View,
        paths: &mut Paths<'a>,
    ) -> Vec<NameLink<'a>> {
        let links = self.entries.only_in(view, other).filter_map(|(key, entry)| {
            let child = self.child(view, *key, entry)?;
            Some(NameLink {
                directory: key.directory,
                name: child.name,
                number: child.number,
                is_directory: child.inode.kind == FileKind::Directory,
                path: paths.find(view, key.directory, child.name)?,
            })
        });
        links.collect()
    }

    /// The inodes of which any row differs, apart from the entries of directories.
    pub(super) fn touched(&self, one: View, other: View) -> BTreeSet<u64> {
        let mut numbers = BTreeSet::new();
        for (view, other) in [(one, other), (other, one)] {
            numbers.extend(self.inodes.only_in(view, other).map(|(number, _)| *number));
            numbers.extend(self.extents.only_in(view, other).map(|((number, _), _)| *number));
            numbers.extend(self.values.only_in(view, other).map(|((number, _), _)| *number));
        }
        numbers
    }

    /// The new paths of the inodes that both views have, but not alike.
    fn changed_paths<'a>(&'a self, old: View, new: View, paths: &mut Paths<'a>) -> BTreeSet<usize> {
        let mut numbers = self.touched(old, new);
        numbers.retain(|number| self.differs((old, *number), (new, *number)));
        let names = self.names_of(new, &numbers).map(|(key, name, _)| (key.directory, name));
        let root = numbers.contains(&InodeId::ROOT.0).then_some((InodeId::ROOT.0, &b"."[..]));
        names.chain(root).filter_map(|(directory, name)| paths.find(new, directory, name)).collect()
    }

    /// False unless both exist.
    fn differs(&self, old: (View, u64), new: (View, u64)) -> bool {
        let (Some(was), Some(is)) = (self.inode(old.0, old.1), self.inode(new.0, new.1)) else {
            return false;
        };
        let shown = |inode: &Inode| {
            let content =
                (inode.kind != FileKind::Directory).then_some((inode.size, inode.modified));
            (inode.kind, inode.permissions, inode.uid, inode.gid, content)
        };
        let values = |(view, number)| {
            self.values.range(view, values_of(number)).map(|((_, name), value)| (name, value))
        };
        shown(was) != shown(is) || !values(old).eq(values(new)) || self.runs(old) != self.runs(new)
    }

    /// A file's data, in extents that are as long as they can be.
    fn runs(&self, (view, number): (View, u64)) -> Vec<Extent> {
        let mut runs: Vec<Extent> = Vec::new();
        for extent in self.data(view, number, 0..MAX_FILE_BYTES) {
            match runs.last_mut() {
                Some(run)
                    if run.end() == extent.offset && run.span.end() == extent.span.start.0 =>
                {
                    run.span.len += extent.span.len;
                }
                _ => runs.push(extent),
            }
        }
        runs
    }
}
