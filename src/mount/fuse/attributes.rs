//! What the kernel is told about a file, and how long it may believe it.

use std::time::Duration;

use fuser::{Generation, ReplyAttr, ReplyEntry, ReplyStatx, StatxAttr};

use super::mounted::Mounted;
use super::translate::{self, Refuse};
use crate::fs::{Attributes, Error, FileKind, InodeId};

impl Mounted {
    /// Tells a file from another that had its number before a crash took that one back, for file
    /// handles that outlast the mount. The kernel demands 0 for the root, and keeps 32 bits.
    pub(super) fn generation(&self, file: &Attributes) -> Generation {
        if file.id == InodeId::ROOT {
            return Generation(0);
        }
        let born = file.created.seconds() as u32 ^ file.created.nanoseconds();
        let revivals = if file.kind == FileKind::Directory { self.revivals(file.id) } else { 0 };
        Generation(born.wrapping_add(revivals).into())
    }

    /// How long the kernel may believe what it is told of a file, or of the names in a directory.
    /// All changes pass through it, except for snapshots and those of a writer that is followed.
    /// After a rollback it is told what to forget.
    pub(super) fn lifetime(&self, id: InodeId) -> Duration {
        match id {
            InodeId::SNAPSHOTS => Duration::ZERO,
            _ if self.filesystem.follows() => Duration::from_secs(1),
            _ => Duration::from_secs(365 * 24 * 3600),
        }
    }

    /// Whether the file looks like one large hole while a mapping may hold data for it. Programs
    /// such as `tar --sparse` do not read a file that has no blocks.
    pub(super) fn may_hide_data(&self, file: &Attributes) -> bool {
        let is_hole = file.kind == FileKind::File && file.size > 0 && file.stored == 0;
        is_hole && self.open_files.may_be_mapped(file.id)
    }

    pub(super) fn attribute_lifetime(&self, file: &Attributes) -> Duration {
        let guards_paths = self.screens_users && file.id == InodeId::ROOT;
        if guards_paths || self.may_hide_data(file) {
            Duration::ZERO
        } else {
            self.lifetime(file.id)
        }
    }

    pub(super) fn reply_attributes(&self, found: Result<Attributes, Error>, reply: ReplyAttr) {
        reply.answer(found, |reply, file| {
            reply.attr(&self.attribute_lifetime(&file), &translate::attributes(&file))
        });
    }

    pub(super) fn reply_statx(&self, found: Result<Attributes, Error>, reply: ReplyStatx) {
        reply.answer(found, |reply, file| {
            let btime = Some(file.created.into());
            let extended = StatxAttr { btime, ..translate::attributes(&file).into() };
            reply.statx(&self.attribute_lifetime(&file), &extended);
        });
    }

    pub(super) fn reply_entry(
        &self,
        parent: InodeId,
        found: Result<Attributes, Error>,
        reply: ReplyEntry,
    ) {
        reply.answer(found, |reply, file| {
            self.remember(file.id);
            let name_lifetime = self.lifetime(parent).min(self.lifetime(file.id));
            reply.entry_with_ttls(
                &self.attribute_lifetime(&file),
                &name_lifetime,
                &translate::attributes(&file),
                self.generation(&file),
            );
        });
    }
}
