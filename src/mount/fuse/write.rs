//! The three ways in which data arrives: through the page cache, past it, and back from a mapping.
//!
//! For a write through the cache the kernel keeps its pages right, takes the file's privileges
//! away, and syncs if it must. For a direct write all three are left to us.

use fuser::ReplyWrite;

use super::calls::{Abandon, Call};
use super::dispatch::QueueKind;
use super::mounted::Mounted;
use super::open_files::DirectWrite;
use super::privileges::Caller;
use super::translate::Refuse;
use crate::fs::{Error, InodeId};

#[derive(Clone, Copy)]
pub enum Route {
    Cache,
    /// With `syncs`, it must be durable before it is answered.
    Direct {
        syncs: bool,
    },
    Mapping,
}

impl Route {
    pub fn queue(self) -> QueueKind {
        match self {
            Self::Direct { syncs: true } => QueueKind::Sync,
            Self::Direct { syncs: false } | Self::Cache => QueueKind::Write,
            Self::Mapping => QueueKind::WriteBack,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Write {
    pub id: InodeId,
    pub offset: u64,
    pub route: Route,
    /// The writer, unless it may keep the file's set-id bits.
    pub unprivileged: Option<Caller>,
}

/// The reply to a write that is made, and waits for its commit.
struct Written {
    reply: ReplyWrite,
    bytes: u32,
}

impl Abandon for Written {
    /// The kernel must learn the file's new size. The program does not live to see the answer.
    fn abandon(self) {
        self.reply.written(self.bytes);
    }
}

impl Mounted {
    pub(super) fn write(&self, write: Write, data: &[u8], call: Call<ReplyWrite>) {
        let written = call.change(|| match write.route {
            Route::Cache => self.write_cached(write, data),
            Route::Direct { .. } => self.write_direct(write, data),
            Route::Mapping => self.write_back(write, data),
        });
        if written.is_ok() && matches!(write.route, Route::Direct { syncs: true }) {
            self.answer_when_synced(call, data.len() as u32);
        } else if let Some(reply) = call.finish() {
            self.reply_written(written.map(|()| data.len() as u64), reply);
        }
    }

    pub(super) fn reply_written(&self, written: Result<u64, Error>, reply: ReplyWrite) {
        reply.answer(written, |reply, bytes| reply.written(bytes as u32));
    }

    fn write_cached(&self, write: Write, data: &[u8]) -> Result<(), Error> {
        self.strip_for_write(write.id, write.unprivileged)?;
        self.filesystem.write(write.id, write.offset, data)
    }

    /// The file may have been opened again since its direct handle was, and have pages by now.
    fn write_direct(&self, write: Write, data: &[u8]) -> Result<(), Error> {
        let Write { id, offset, .. } = write;
        self.remove_capability_for_write(id)?;
        self.strip_for_write(id, write.unprivileged)?;

        let direct_write = self.open_files.direct_write(id);
        let mut under_way = direct_write.lock();
        self.filesystem.write(id, offset, data)?;
        // Whoever opens the file after this look reads the new bytes.
        if !self.open_files.has_pages(id) {
            return Ok(());
        }
        *under_way = Some(DirectWrite { offset, data: data.to_vec() });
        drop(under_way);
        self.open_files.drop_pages(id, offset as i64, data.len() as i64);
        *direct_write.lock() = None;
        Ok(())
    }

    /// Stores dirty pages. They may have been read just before a direct write, and must not undo it.
    fn write_back(&self, write: Write, data: &[u8]) -> Result<(), Error> {
        let Write { id, offset, .. } = write;
        let direct_write = self.open_files.direct_write(id);
        match &*direct_write.lock() {
            Some(newer) => self.filesystem.write(id, offset, &overlay(offset, data, newer)),
            None => self.filesystem.write(id, offset, data),
        }
    }

    fn answer_when_synced(&self, call: Call<ReplyWrite>, bytes: u32) {
        let Some(call) = call.wait_again(|reply| Written { reply, bytes }) else { return };
        let synced = self.filesystem.sync();
        if let Some(Written { reply, .. }) = call.finish() {
            self.reply_written(synced.map(|()| bytes.into()), reply);
        }
    }
}

/// The bytes `older` at `offset`, with those of `newer` where the two overlap.
fn overlay(offset: u64, older: &[u8], newer: &DirectWrite) -> Vec<u8> {
    let mut bytes = older.to_vec();
    let start = offset.max(newer.offset);
    let end = (offset + older.len() as u64).min(newer.offset + newer.data.len() as u64);
    if start < end {
        let len = (end - start) as usize;
        let source = &newer.data[(start - newer.offset) as usize..][..len];
        bytes[(start - offset) as usize..][..len].copy_from_slice(source);
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_overlap_is_overlaid() {
        let newer = DirectWrite { offset: 10, data: b"ABC".to_vec() };
        for (offset, expected) in
            [(5, "....."), (6, "....A"), (9, ".ABC."), (12, "C...."), (13, ".....")]
        {
            assert_eq!(overlay(offset, b".....", &newer), expected.as_bytes());
        }
    }
}
