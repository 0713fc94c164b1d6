//! What is to be copied.

use std::collections::HashMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use crate::base::path_tree::{PathTree, ROOT};
use crate::base::text;
use crate::volume::files::{self, Attributes, FileKind, Filesystem, InodeId};
use crate::volume::{Error, Result, paths};

const BATCH: usize = 4096;

/// The root first, and every directory before what it holds.
pub struct CopyListing {
    /// No name but the root's is empty, `.` or `..`, or has a slash.
    pub paths: PathTree<Vec<u8>>,
    /// By the index of the path.
    pub items: Vec<Attributes>,
}

impl CopyListing {
    /// Everything under `root`, or the `chosen` paths and the directories that lead to them.
    pub fn of(filesystem: &Filesystem, root: InodeId, chosen: &[PathBuf]) -> Result<Self> {
        let attributes = filesystem.attributes(root)?;
        let mut listing = Self { paths: PathTree::default(), items: vec![attributes] };
        let mut chosen: Vec<_> = chosen.iter().map(|path| steps(path)).collect::<Result<_>>()?;
        if chosen.is_empty() {
            chosen.push(Vec::new());
        }
        chosen.sort();
        chosen.dedup_by(|later, earlier| later.starts_with(earlier));

        let mut leading = HashMap::new();
        for steps in chosen {
            let mut at = ROOT;
            for &name in &steps {
                at = match leading.get(&(at, name)) {
                    Some(&known) => known,
                    None => {
                        let found = filesystem.lookup(listing.items[at].id, name);
                        let found = found.map_err(|error| not_found(&steps, &error))?;
                        let index = listing.push(at, name.to_vec(), found)?;
                        leading.insert((at, name), index);
                        index
                    }
                };
            }
            listing.descend(filesystem, at)?;
        }
        Ok(listing)
    }

    fn descend(&mut self, filesystem: &Filesystem, top: usize) -> Result<()> {
        let mut pending = vec![top];
        while let Some(at) = pending.pop() {
            let Attributes { id, kind: FileKind::Directory, .. } = self.items[at] else {
                continue;
            };
            let mut cookie = 0;
            loop {
                let entries = filesystem.read_dir(id, cookie, BATCH)?;
                let Some(last) = entries.last() else { break };
                cookie = last.cookie;
                for entry in entries {
                    pending.push(self.push(at, entry.name, entry.attributes)?);
                }
            }
        }
        Ok(())
    }

    fn push(&mut self, parent: usize, name: Vec<u8>, attributes: Attributes) -> Result<usize> {
        // The filesystem promises this too, but writing outside DEST must not hang on that.
        if matches!(&name[..], b"" | b"." | b"..") || name.contains(&b'/') {
            return Err(files::Error::InvalidName.into());
        }
        self.items.push(attributes);
        Ok(self.paths.push(parent, name))
    }

    pub fn directories(&self) -> impl DoubleEndedIterator<Item = usize> {
        (0..self.items.len()).filter(|&index| self.items[index].kind == FileKind::Directory)
    }

    pub fn path(&self, index: usize) -> PathBuf {
        match index {
            ROOT => ".".into(),
            _ => paths::from_bytes(&self.paths.shown(index)).into(),
        }
    }
}

fn steps(path: &Path) -> Result<Vec<&[u8]>> {
    let step = |component| match component {
        Component::Normal(name) => Some(Ok(name.as_bytes())),
        Component::ParentDir => Some(Err(Error::usage(format!(
            "--path {}: give the path from the volume's root, without `..`",
            text::path(path)
        )))),
        _ => None,
    };
    path.components().filter_map(step).collect()
}

fn not_found(steps: &[&[u8]], error: &files::Error) -> Error {
    Error::new(format!(
        "--path {}: {error}. Give the path from the volume's root, through no symbolic link",
        text::escape(&steps.join(&b'/'))
    ))
}
