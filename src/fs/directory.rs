//! Looking names up, and listing directories.

use super::error::Error;
use super::filesystem::Filesystem;
use super::limits::POSITION_END;
use super::name;
use super::record::{EntryKey, Inode};
use super::transaction::any_inode;
use super::tree::Tree;
use super::types::{Attributes, DirEntry, FileKind, InodeId, SNAPSHOTS_NAME, View};

pub fn require_directory(inode: &Inode) -> Result<&Inode, Error> {
    if inode.kind == FileKind::Directory { Ok(inode) } else { Err(Error::NotDirectory) }
}

fn snapshot_root(generation: u32) -> InodeId {
    InodeId::new(View::Snapshot(generation), InodeId::ROOT.0)
}

impl Filesystem {
    /// One valid name, not `.` or `..`. Finds `.snapshots` in the root, and snapshots in that.
    pub fn lookup(&self, directory: InodeId, name: &[u8]) -> Result<Attributes, Error> {
        name::check(name)?;
        let tree = self.tree.read();
        if directory == InodeId::ROOT && name == SNAPSHOTS_NAME {
            return self.attributes_in(&tree, InodeId::SNAPSHOTS);
        }
        if directory == InodeId::SNAPSHOTS {
            let generation = tree.snapshot_named(name).ok_or(Error::NotFound)?;
            return self.attributes_in(&tree, snapshot_root(generation));
        }
        require_directory(any_inode(&tree, directory)?)?;
        let child = tree.find(directory.view(), directory.number(), name).ok_or(Error::NotFound)?;
        Ok(child.inode.attributes(InodeId::new(directory.view(), child.number)))
    }

    /// What `..` leads to. For the root that is the root.
    pub fn parent(&self, directory: InodeId) -> Result<InodeId, Error> {
        if directory == InodeId::ROOT || directory == InodeId::SNAPSHOTS {
            return Ok(InodeId::ROOT);
        }
        let home = require_directory(any_inode(&self.tree.read(), directory)?)?.home;
        Ok(match directory.number() {
            number if number == InodeId::ROOT.0 => InodeId::SNAPSHOTS,
            _ => InodeId::new(directory.view(), home.directory),
        })
    }

    /// Up to `limit` entries after `cookie` (0 starts; an empty result ends), without `.` and `..`.
    /// A cookie is an entry's position, which is small enough for the offsets of a 32-bit program.
    /// Names are valid, and directories form a tree, whatever the volume holds.
    pub fn read_dir(
        &self,
        directory: InodeId,
        cookie: u64,
        limit: usize,
    ) -> Result<Vec<DirEntry>, Error> {
        let tree = self.tree.read();
        if directory == InodeId::SNAPSHOTS {
            return Ok(list_snapshots(&tree, cookie).take(limit).collect());
        }
        require_directory(any_inode(&tree, directory)?)?;
        if cookie == 0 {
            self.horizons.forget(directory);
        }
        let view = directory.view();
        let horizon = match view {
            View::Live => self.horizons.get_or_take(directory, tree.last_position(directory.0)),
            View::Snapshot(_) => POSITION_END,
        };
        let after =
            EntryKey { directory: directory.number(), position: cookie.min(POSITION_END - 1) };
        let children = tree.children(view, after).take_while(|it| it.key.position <= horizon);
        let entries = children.take(limit).map(|child| DirEntry {
            cookie: child.key.position,
            name: child.name.to_vec(),
            attributes: child.inode.attributes(InodeId::new(view, child.number)),
        });
        let entries: Vec<_> = entries.collect();
        if entries.is_empty() {
            self.horizons.forget(directory);
        }
        Ok(entries)
    }
}

/// A snapshot's cookie is its generation.
fn list_snapshots(tree: &Tree, cookie: u64) -> impl Iterator<Item = DirEntry> {
    let first = u32::try_from(cookie.saturating_add(1)).unwrap_or(u32::MAX);
    tree.snapshots_from(first).filter_map(|(generation, snapshot)| {
        let id = snapshot_root(generation);
        let attributes = any_inode(tree, id).ok()?.attributes(id);
        Some(DirEntry { name: snapshot.name.to_vec(), attributes, cookie: generation.into() })
    })
}
