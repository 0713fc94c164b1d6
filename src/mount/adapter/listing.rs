//! Fills the replies to `readdir` and `readdirplus`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{FileAttr, Generation, ReplyDirectory, ReplyDirectoryPlus};

use super::{Mounted, translate};
use crate::fs::{Error, InodeId};

/// The offsets 1 and 2 come after `.` and `..`. The filesystem's cookies follow.
const DOTS: u64 = 2;
/// The least that an entry takes in a reply, without and with its attributes.
const ENTRY_BYTES: usize = 32;
const ENTRY_PLUS_BYTES: usize = 160;

impl Mounted {
    pub(super) fn list(&self, directory: InodeId, offset: u64, mut reply: ReplyDirectory) {
        let most = reply.remaining_capacity() / ENTRY_BYTES;
        let listed = self.offer(directory, offset, most, |next, name, attributes| {
            reply.add(attributes.ino, next, attributes.kind, name)
        });
        match listed {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(translate::errno(&error)),
        }
    }

    pub(super) fn list_plus(&self, directory: InodeId, offset: u64, mut reply: ReplyDirectoryPlus) {
        let most = reply.remaining_capacity() / ENTRY_PLUS_BYTES;
        let lifetime = translate::lifetime(directory);
        let listed = self.offer(directory, offset, most, |next, name, attributes| {
            let full = reply.add(attributes.ino, next, name, &lifetime, attributes, Generation(0));
            // The kernel takes no reference to `.` and `..`.
            if !full && next > DOTS {
                self.remember(InodeId(attributes.ino.0));
            }
            full
        });
        match listed {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(translate::errno(&error)),
        }
    }

    /// Calls `add` with each entry after `offset` and the offset that follows it, until that
    /// answers that the reply is full.
    fn offer(
        &self,
        directory: InodeId,
        offset: u64,
        most: usize,
        mut add: impl FnMut(u64, &OsStr, &FileAttr) -> bool,
    ) -> Result<(), Error> {
        let entries = self.filesystem.read_dir(directory, offset.saturating_sub(DOTS), most)?;
        for (next, name, id) in [(1, ".", directory), (2, "..", self.filesystem.parent(directory)?)]
        {
            if offset < next && add(next, name.as_ref(), &translate::placeholder(id.0)) {
                return Ok(());
            }
        }
        for entry in entries {
            let attributes = translate::attributes(&entry.attributes);
            if add(entry.cookie + DOTS, OsStr::from_bytes(&entry.name), &attributes) {
                break;
            }
        }
        Ok(())
    }
}
