//! What differs between two views, by path. It reads no file data.
//!
//! A name that has gone is paired with one that has come, in this order: the same name in the same
//! directory for the same inode, which is no difference; the same inode, which is a rename; the same
//! place or path, which is a file that was replaced, as editors do it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use serde::{Deserialize, Serialize};

use super::{Extent, Tree, values_of};
use crate::fs::limits::MAX_FILE_BYTES;
use crate::fs::record::Inode;
use crate::fs::table::View;
use crate::fs::{InodeId, Kind};

/// Paths start at the root, which is `.` itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Difference {
    Added(Vec<u8>),
    Removed(Vec<u8>),
    /// In content, mode, owner, extended attributes or, unless it is a directory, time of change.
    Changed(Vec<u8>),
    /// What lies in a renamed directory is not listed for that.
    Renamed {
        from: Vec<u8>,
        to: Vec<u8>,
    },
}

impl Difference {
    /// The later path, if there are two.
    pub fn path(&self) -> &[u8] {
        match self {
            Self::Added(path) | Self::Removed(path) | Self::Changed(path) => path,
            Self::Renamed { to, .. } => to,
        }
    }
}

/// A name in one of the views.
struct Link<'a> {
    directory: u64,
    name: &'a [u8],
    number: u64,
    is_directory: bool,
    path: Vec<u8>,
}

/// The names that only the old view has, and those that only the new one has.
struct Unpaired<'a> {
    gone: Vec<Link<'a>>,
    come: Vec<Link<'a>>,
}

impl<'a> Unpaired<'a> {
    /// Takes out the pairs that agree in `key`.
    fn pair_by<K: Ord>(&mut self, key: impl Fn(&Link<'a>) -> K) -> Vec<(Link<'a>, Link<'a>)> {
        let mut pairs = Vec::new();
        if self.gone.is_empty() || self.come.is_empty() {
            return pairs;
        }
        let mut gone = BTreeMap::<K, VecDeque<Link<'a>>>::new();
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
    /// In the order of their paths.
    pub fn diff(&self, old: View, new: View) -> Vec<Difference> {
        let mut names = Unpaired { gone: self.own_links(old, new), come: self.own_links(new, old) };
        names.pair_by(|link| (link.directory, link.name, link.number));
        let mut moved = names.pair_by(|link| link.number);
        moved.retain(|(from, to)| from.path != to.path);
        let mut replaced = names.pair_by(|link| (link.directory, link.name, link.is_directory));
        replaced.extend(names.pair_by(|link| (link.path.clone(), link.is_directory)));

        let mut changed = self.changed_paths(old, new);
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
        differences.sort_by(|left, right| left.path().cmp(right.path()));
        differences
    }

    /// The names whose entries only `view` has.
    fn own_links(&self, view: View, other: View) -> Vec<Link<'_>> {
        let links = self.entries.only_in(view, other).filter_map(|(key, entry)| {
            let child = self.child(view, *key, entry)?;
            Some(Link {
                directory: key.directory,
                name: child.name,
                number: child.number,
                is_directory: child.inode.kind == Kind::Directory,
                path: self.path(view, key.directory, child.name)?,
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
    fn changed_paths(&self, old: View, new: View) -> BTreeSet<Vec<u8>> {
        let mut numbers = self.touched(old, new);
        numbers.retain(|number| self.differs((old, *number), (new, *number)));
        let names = self.names_of(new, &numbers);
        let paths = names.filter_map(|(key, name, _)| self.path(new, key.directory, name));
        paths.chain(numbers.contains(&InodeId::ROOT.0).then(|| b".".to_vec())).collect()
    }

    /// False unless both exist.
    fn differs(&self, old: (View, u64), new: (View, u64)) -> bool {
        let (Some(was), Some(is)) = (self.inode(old.0, old.1), self.inode(new.0, new.1)) else {
            return false;
        };
        let shown = |inode: &Inode| {
            let content = (inode.kind != Kind::Directory).then_some((inode.size, inode.modified));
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
