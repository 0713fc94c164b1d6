//! When set-id bits and capabilities are cleared.
//!
//! `FUSE_HANDLE_KILLPRIV_V2` spares a request for `security.capability` before every write, and in
//! return leaves these bits to us. The kernel still removes that attribute itself, except before
//! a direct write: it skips the look-up only for a file that it has found to have none.

use fuser::Request;

use super::mounted::Mounted;
use super::threads;
use crate::fs::{Attributes, Error, FileKind, Filesystem, InodeId, Update};

const CAPABILITY: &[u8] = b"security.capability";
const SET_USER_ID: u16 = 0o4000;
const SET_GROUP_ID: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;

/// Who made a request.
#[derive(Clone, Copy)]
pub struct Caller {
    uid: Option<u32>,
    gid: Option<u32>,
    pid: u32,
}

impl Caller {
    pub fn of(request: &Request) -> Self {
        Self { uid: request.uid(), gid: request.gid(), pid: request.pid() }
    }

    pub fn is_root(self) -> bool {
        self.uid == Some(0)
    }

    /// A request names one group only. If the others cannot be read, the bit goes.
    fn may_keep_group_bit(self, gid: u32) -> bool {
        self.is_root() || self.gid == Some(gid) || threads::has_supplementary_group(self.pid, gid)
    }

    /// The permissions that a write, truncation or change of owner leaves, if they differ.
    fn strip(self, file: &Attributes) -> Option<u16> {
        let mut permissions = file.permissions & !SET_USER_ID;
        if permissions & SET_GROUP_ID != 0
            && (permissions & GROUP_EXECUTE != 0 || !self.may_keep_group_bit(file.gid))
        {
            permissions &= !SET_GROUP_ID;
        }
        (permissions != file.permissions).then_some(permissions)
    }

    /// Like `chmod`, setting an ACL clears the set-group-id bit of a file in another's group.
    pub fn before_setting_acl(self, filesystem: &Filesystem, id: InodeId) -> Result<(), Error> {
        let file = filesystem.attributes(id)?;
        if file.permissions & SET_GROUP_ID != 0 && !self.may_keep_group_bit(file.gid) {
            set_permissions(filesystem, id, file.permissions & !SET_GROUP_ID)?;
        }
        Ok(())
    }
}

impl Mounted {
    pub(super) fn update(
        &self,
        id: InodeId,
        mut update: Update,
        caller: Caller,
        told_to_strip: bool,
    ) -> Result<Attributes, Error> {
        // The kernel has two more ways to ask, both by changing nothing: `chown(-1, -1)`, and the
        // request that precedes a write, `fallocate` or range copy. Root's writes keep the bits, and
        // bring that request only when they have just cost the open file its capability.
        let precedes_write = self.open_files.replace_lost_capability(id, false);
        let implied = update == Update::default() && !(caller.is_root() && precedes_write);
        if update.permissions.is_none() && (told_to_strip || implied) {
            let file = self.filesystem.attributes(id)?;
            update.permissions = caller.strip(&file).filter(|_| file.kind != FileKind::Directory);
        }
        self.filesystem.update(id, &update)
    }

    pub(super) fn remove_xattr(&self, id: InodeId, name: &[u8]) -> Result<(), Error> {
        self.filesystem.remove_xattr(id, name)?;
        self.open_files.replace_lost_capability(id, name == CAPABILITY);
        Ok(())
    }

    pub(super) fn strip_for_write(&self, id: InodeId, writer: Option<Caller>) -> Result<(), Error> {
        let Some(writer) = writer else { return Ok(()) };
        if let Some(stripped) = writer.strip(&self.filesystem.attributes(id)?) {
            set_permissions(&self.filesystem, id, stripped)?;
            // Otherwise the kernel would go on running the file with the bits that it has cached.
            self.open_files.drop_attributes(id);
        }
        Ok(())
    }

    pub(super) fn remove_capability_for_write(&self, id: InodeId) -> Result<(), Error> {
        match self.filesystem.get_xattr(id, CAPABILITY) {
            Ok(_) => self.filesystem.remove_xattr(id, CAPABILITY),
            Err(_) => Ok(()),
        }
    }
}

fn set_permissions(filesystem: &Filesystem, id: InodeId, to: u16) -> Result<(), Error> {
    filesystem.update(id, &Update { permissions: Some(to), ..Update::default() }).map(drop)
}
