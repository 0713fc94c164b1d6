//! Reading and changing what `stat` tells.

use super::acl::{ACCESS_ACL, Acl};
use super::content::require_file;
use super::error::Error;
use super::filesystem::Filesystem;
use super::limits::MAX_FILE_BYTES;
use super::record::{Change, Inode};
use super::transaction::any_inode;
use super::tree::Tree;
use super::types::{Attributes, FileKind, InodeId, Time, View};

/// The size that every directory reports.
const DIRECTORY_BYTES: u64 = 4096;

/// The attributes to change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Update {
    pub permissions: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Time>,
    /// If not given, setting the size sets it to the present time.
    pub modified: Option<Time>,
}

impl Inode {
    pub(super) fn attributes(&self, id: InodeId) -> Attributes {
        let (size, device) = match self.kind {
            FileKind::File | FileKind::Symlink => (self.size, 0),
            FileKind::Directory => (DIRECTORY_BYTES, 0),
            FileKind::CharacterDevice | FileKind::BlockDevice => (0, self.size as u32),
            FileKind::Fifo | FileKind::Socket => (0, 0),
        };
        Attributes {
            id,
            kind: self.kind,
            permissions: self.permissions,
            links: self.links,
            uid: self.uid,
            gid: self.gid,
            device,
            size,
            stored: self.stored,
            accessed: self.accessed,
            modified: self.modified,
            changed: self.changed,
            created: self.created,
        }
    }
}

impl Filesystem {
    pub fn attributes(&self, id: InodeId) -> Result<Attributes, Error> {
        self.attributes_in(&self.tree.read(), id)
    }

    pub(super) fn attributes_in(&self, tree: &Tree, id: InodeId) -> Result<Attributes, Error> {
        if id != InodeId::SNAPSHOTS {
            return Ok(any_inode(tree, id)?.attributes(id));
        }
        let root = any_inode(tree, InodeId::ROOT)?;
        let time = *self.snapshots_modified.lock();
        let inode = Inode {
            links: 2 + tree.snapshots_from(0).count() as u32,
            created: root.created,
            ..Inode::new(FileKind::Directory, 0o555, root.uid, root.gid, time)
        };
        Ok(inode.attributes(id))
    }

    pub fn update(&self, id: InodeId, update: &Update) -> Result<Attributes, Error> {
        self.change(|transaction| {
            let mut acl_bytes = Vec::new();
            // It borrows from those, so it must go first.
            let mut transaction = transaction;
            let before = transaction.inode(id)?;
            if let Some(size) = update.size {
                require_file(&before)?;
                if size > MAX_FILE_BYTES {
                    return Err(Error::FileTooLarge);
                }
            }
            let permissions = update.permissions.map_or(before.permissions, |bits| bits & 0o7777);
            let truncated = update.size.map(|_| transaction.now);
            let after = Inode {
                permissions,
                uid: update.uid.unwrap_or(before.uid),
                gid: update.gid.unwrap_or(before.gid),
                size: update.size.unwrap_or(before.size),
                accessed: update.accessed.unwrap_or(before.accessed),
                modified: update.modified.or(truncated).unwrap_or(before.modified),
                changed: transaction.now,
                ..before
            };
            if after == before {
                return Ok(before.attributes(id));
            }
            transaction.set_inode(id, after);
            if after.size < before.size {
                transaction.punch(id, after.size..MAX_FILE_BYTES);
            }
            if permissions != before.permissions
                && let Some(stored) = transaction.tree().value(View::Live, id.0, ACCESS_ACL)
            {
                let mut acl = Acl::parse(stored)?;
                acl.set_permissions(permissions);
                acl_bytes.extend(acl.to_bytes());
                transaction.push(Change::SetValue {
                    number: id.0,
                    name: ACCESS_ACL,
                    value: &acl_bytes,
                });
            }
            transaction.commit()?;
            self.attributes(id)
        })
    }
}
