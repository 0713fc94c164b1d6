//! When set-id bits are cleared.
//!
//! `FUSE_HANDLE_KILLPRIV_V2` spares a request for `security.capability` before every write, and in
//! return leaves these bits to us. The kernel still removes that attribute itself: it skips the
//! look-up only for a file that it has found to have none, and no one else can add one.

use fuser::Request;

use crate::fs::{Attributes, Error, Filesystem, InodeId, Update};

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
        let is_supplementary = || {
            let status = std::fs::read(format!("/proc/{}/status", self.pid)).unwrap_or_default();
            let status = String::from_utf8_lossy(&status);
            let groups = status.lines().find_map(|line| line.strip_prefix("Groups:"));
            groups.unwrap_or_default().split_whitespace().any(|group| group.parse() == Ok(gid))
        };
        self.is_root() || self.gid == Some(gid) || is_supplementary()
    }

    /// The permissions that a write, truncation or change of owner leaves, if they differ.
    pub fn strip(self, file: &Attributes) -> Option<u16> {
        let mut permissions = file.permissions & !SET_USER_ID;
        if permissions & SET_GROUP_ID != 0
            && (permissions & GROUP_EXECUTE != 0 || !self.may_keep_group_bit(file.gid))
        {
            permissions &= !SET_GROUP_ID;
        }
        (permissions != file.permissions).then_some(permissions)
    }

    pub fn before_write(self, filesystem: &Filesystem, id: InodeId) -> Result<(), Error> {
        set_permissions(filesystem, id, self.strip(&filesystem.attributes(id)?))
    }

    /// Like `chmod`, setting an ACL clears the set-group-id bit of a file in another's group.
    pub fn before_setting_acl(self, filesystem: &Filesystem, id: InodeId) -> Result<(), Error> {
        let file = filesystem.attributes(id)?;
        let clears = file.permissions & SET_GROUP_ID != 0 && !self.may_keep_group_bit(file.gid);
        set_permissions(filesystem, id, clears.then_some(file.permissions & !SET_GROUP_ID))
    }
}

fn set_permissions(filesystem: &Filesystem, id: InodeId, to: Option<u16>) -> Result<(), Error> {
    if to.is_some() {
        filesystem.update(id, &Update { permissions: to, ..Update::default() })?;
    }
    Ok(())
}
