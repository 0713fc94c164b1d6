//! Fills the replies to `readdir` and `readdirplus`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{FileType, Generation, INodeNo, ReplyDirectory, ReplyDirectoryPlus};

use super::mounted::Mounted;
use super::translate::{self, Refuse};
use crate::fs::{Attributes, Error, InodeId};

/// The offsets 1 and 2 come after `.` and `..`. The filesystem's cookies follow.
const DOTS: u64 = 2;
/// The least that an entry takes in a reply, without and with its attributes.
const ENTRY_BYTES: usize = 32;
const ENTRY_PLUS_BYTES: usize = 160;

enum ListedEntry<'a> {
    /// `.` or `..`, to which the kernel takes no reference.
    Dots(InodeId),
    File(&'a Attributes),
}

impl Mounted {
    pub(super) fn list(&self, directory: InodeId, offset: u64, mut reply: ReplyDirectory) {
        let most = reply.remaining_capacity() / ENTRY_BYTES;
        let listed = self.offer(directory, offset, most, |next, name, listed| match listed {
            ListedEntry::Dots(id) => reply.add(INodeNo(id.0), next, FileType::Directory, name),
            ListedEntry::File(file) => {
                reply.add(INodeNo(file.id.0), next, translate::file_type(file.kind), name)
            }
        });
        reply.answer(listed, |reply, ()| reply.ok());
    }

    pub(super) fn list_plus(&self, directory: InodeId, offset: u64, mut reply: ReplyDirectoryPlus) {
        let most = reply.remaining_capacity() / ENTRY_PLUS_BYTES;
        let lifetime = self.lifetime(directory);
        let listed = self.offer(directory, offset, most, |next, name, listed| match listed {
            ListedEntry::Dots(id) => {
                let dots = translate::placeholder(id.0);
                reply.add(dots.ino, next, name, &lifetime, &dots, Generation(0))
            }
            ListedEntry::File(file) => {
                let attributes = translate::attributes(file);
                let full = reply.add_with_ttls(
                    attributes.ino,
                    next,
                    name,
                    &self.attribute_lifetime(file),
                    &lifetime,
                    &attributes,
                    self.generation(file),
                );
                if !full {
                    self.remember(file.id);
                }
                full
            }
        });
        reply.answer(listed, |reply, ()| reply.ok());
    }

    /// Calls `add` with each entry after `offset` and the offset that follows it, until that
    /// answers that the reply is full.
    fn offer(
        &self,
        directory: InodeId,
        offset: u64,
        most: usize,
        mut add: impl FnMut(u64, &OsStr, ListedEntry<'_>) -> bool,
    ) -> Result<(), Error> {
        let entries = self.filesystem.read_dir(directory, offset.saturating_sub(DOTS), most)?;
        for (next, name, id) in [(1, ".", directory), (2, "..", self.filesystem.parent(directory)?)]
        {
            if offset < next && add(next, name.as_ref(), ListedEntry::Dots(id)) {
                return Ok(());
            }
        }
        for entry in entries {
            let name = OsStr::from_bytes(&entry.name);
            if add(entry.cookie + DOTS, name, ListedEntry::File(&entry.attributes)) {
                break;
            }
        }
        Ok(())
    }
}
