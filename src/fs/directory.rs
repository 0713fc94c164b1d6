//! Looking names up, and listing directories.

use super::limits::{POSITION_BITS, POSITION_END};
use super::record::{Inode, Slot};
use super::table::View;
use super::transaction::any_inode;
use super::tree::Tree;
use super::{Attributes, DirEntry, Error, Filesystem, InodeId, Kind, SNAPSHOTS_NAME, name};

/// Where a listing stands, packed into the 63 bits of a directory offset.
///
/// Entries never move and new ones go last, so continuing after a position skips and repeats
/// nothing that stayed. The budget starts as the number of entries: that covers all that stay, and
/// ends the listing for a program that adds a name for each one that it reads.
struct Cursor {
    position: u64,
    budget: u64,
}

impl Cursor {
    /// This budget is never spent. It leaves the greatest offsets unused.
    const UNLIMITED: u64 = (1 << (63 - POSITION_BITS)) - 2;

    fn resume(cookie: u64, directory: &Inode) -> Self {
        let budget = if cookie == 0 { directory.size } else { cookie >> POSITION_BITS };
        Self { position: cookie % POSITION_END, budget: budget.min(Self::UNLIMITED) }
    }

    /// Moves on to an entry and returns its cookie, unless the listing is over.
    fn advance(&mut self, position: u64) -> Option<u64> {
        if self.budget != Self::UNLIMITED {
            self.budget = self.budget.checked_sub(1)?;
        }
        self.position = position;
        Some(self.budget << POSITION_BITS | position)
    }
}

pub fn require_directory(inode: &Inode) -> Result<&Inode, Error> {
    if inode.kind == Kind::Directory { Ok(inode) } else { Err(Error::NotDirectory) }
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
        let view = directory.view();
        let mut cursor = Cursor::resume(cookie, require_directory(any_inode(&tree, directory)?)?);
        let after = Slot { directory: directory.number(), position: cursor.position };
        let entries = tree.children(view, after).take(limit).map_while(|child| {
            Some(DirEntry {
                cookie: cursor.advance(child.slot.position)?,
                name: child.name.to_vec(),
                attributes: child.inode.attributes(InodeId::new(view, child.number)),
            })
        });
        Ok(entries.collect())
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
