//! The bytes of files.

use std::ops::Range;

use super::error::Error;
use super::filesystem::Filesystem;
use super::limits::{MAX_COPY_EXTENTS, MAX_FILE_BYTES, SMALL_FILE_BYTES};
use super::record::{Change, Inode};
use super::transaction::{Transaction, any_inode, live_inode};
use super::tree::{Extent, TARGET, Tree};
use super::types::{FileKind, InodeId, View};
use crate::store::ReadHint;

pub fn require_file(inode: &Inode) -> Result<&Inode, Error> {
    match inode.kind {
        FileKind::File => Ok(inode),
        FileKind::Directory => Err(Error::IsDirectory),
        _ => Err(Error::Invalid),
    }
}

fn file_size(tree: &Tree, id: InodeId) -> Result<u64, Error> {
    Ok(require_file(any_inode(tree, id)?)?.size)
}

fn checked_range(offset: u64, len: u64) -> Result<Range<u64>, Error> {
    let end = offset.checked_add(len).filter(|end| *end <= MAX_FILE_BYTES);
    Ok(offset..end.ok_or(Error::FileTooLarge)?)
}

/// The part of a range that lies in a file of `size` bytes.
fn within(size: u64, offset: u64, len: u64) -> Range<u64> {
    offset.min(size)..offset.saturating_add(len).min(size)
}

impl Transaction<'_> {
    /// Sets the times of a live file whose content changes, and makes it at least `size` bytes long.
    fn modify(&mut self, id: InodeId, size: u64) -> Result<(), Error> {
        require_file(&self.inode(id)?)?;
        self.touch(id, |inode| {
            inode.modified = inode.changed;
            inode.size = inode.size.max(size);
        })?;
        Ok(())
    }

    pub(super) fn punch(&mut self, id: InodeId, offsets: Range<u64>) {
        if !offsets.is_empty() {
            self.push(Change::RemoveExtents {
                number: id.0,
                start: offsets.start,
                end: offsets.end,
            });
        }
    }
}

impl Filesystem {
    /// Fills `out`, or less at the end of the file, and returns how much.
    pub fn read(&self, id: InodeId, offset: u64, out: &mut [u8]) -> Result<usize, Error> {
        self.keeping_up(|| self.read_once(id, offset, out))
    }

    fn read_once(&self, id: InodeId, offset: u64, out: &mut [u8]) -> Result<usize, Error> {
        let tree = self.tree.read();
        let size = file_size(&tree, id)?;
        let offsets = within(size, offset, out.len() as u64);
        let index = |at: u64| (at - offsets.start) as usize;
        let pieces = tree
            .data(id.view(), id.number(), offsets.clone())
            .map(|extent| {
                Ok((index(extent.offset)..index(extent.end()), self.store.locate(extent.span)?))
            })
            .collect::<Result<Vec<_>, Error>>()?;
        drop(tree);

        let access = if size <= SMALL_FILE_BYTES { ReadHint::SmallFile } else { ReadHint::Part };
        let mut filled = 0;
        for (place, located) in pieces {
            out[filled..place.start].fill(0);
            filled = place.end;
            self.store.read(&located, access, &mut out[place])?;
        }
        out[filled..index(offsets.end)].fill(0);
        Ok(index(offsets.end))
    }

    /// Fails if writes to the file would be refused whatever they held. Never waits.
    pub fn check_writable(&self, id: InodeId) -> Result<(), Error> {
        require_file(live_inode(&self.tree.read(), id)?)?;
        Ok(self.store.check_writable()?)
    }

    /// Stores all of `data` or none.
    pub fn write(&self, id: InodeId, offset: u64, data: &[u8]) -> Result<(), Error> {
        let offsets = checked_range(offset, data.len() as u64)?;
        self.change_with_data(data.len() as u64, |mut transaction| {
            transaction.modify(id, offsets.end)?;
            if data.is_empty() { Ok(()) } else { transaction.commit_write(id, offset, data) }
        })
    }

    /// Makes a range a hole. With `extend`, the file grows to the range's end.
    pub fn punch_hole(
        &self,
        id: InodeId,
        offset: u64,
        len: u64,
        extend: bool,
    ) -> Result<(), Error> {
        let offsets = checked_range(offset, len)?;
        self.change(|mut transaction| {
            transaction.modify(id, if extend { offsets.end } else { 0 })?;
            transaction.punch(id, offsets.clone());
            transaction.commit()
        })
    }

    /// Checks that the holes in a range could be filled now. A log cannot set that room aside, since
    /// every write takes new room. With `extend`, the file grows to the range's end.
    pub fn allocate(&self, id: InodeId, offset: u64, len: u64, extend: bool) -> Result<(), Error> {
        let offsets = checked_range(offset, len)?;
        let available = self.store.space().available;
        self.change(|mut transaction| {
            transaction.modify(id, if extend { offsets.end } else { 0 })?;
            let data = transaction.tree().data(View::Live, id.0, offsets.clone());
            if len - data.map(|extent| extent.span.len).sum::<u64>() > available {
                return Err(Error::NoSpace);
            }
            transaction.commit()
        })
    }

    /// Makes a range of `target` share the data of one of `source`, which may be in a snapshot.
    /// Returns how much was copied: less than `len` at the end of the source or of very many extents.
    pub fn copy_range(
        &self,
        (source, source_offset): (InodeId, u64),
        (target, target_offset): (InodeId, u64),
        len: u64,
    ) -> Result<u64, Error> {
        self.change(|mut transaction| {
            require_file(&transaction.inode(target)?)?;
            let tree = transaction.tree();
            let from = within(file_size(tree, source)?, source_offset, len);
            let mut data = tree.data(source.view(), source.number(), from.clone());
            let extents: Vec<_> = data.by_ref().take(MAX_COPY_EXTENTS).collect();
            let copied = data.next().map_or(from.end, |left_out| left_out.offset) - from.start;
            drop(data);
            if copied == 0 {
                return Ok(0);
            }
            let to = checked_range(target_offset, copied)?;
            transaction.modify(target, to.end)?;
            transaction.punch(target, to);
            for Extent { offset, span } in extents {
                transaction
                    .share(target, Extent { offset: offset - from.start + target_offset, span });
            }
            transaction.commit()?;
            Ok(copied)
        })
    }

    /// The first offset from `offset` on that is not in a hole.
    pub fn seek_data(&self, id: InodeId, offset: u64) -> Result<Option<u64>, Error> {
        let tree = self.tree.read();
        let rest = within(file_size(&tree, id)?, offset, u64::MAX);
        Ok(tree.data(id.view(), id.number(), rest).next().map(|extent| extent.offset))
    }

    /// The first hole from `offset` on. The end counts as one, if `offset` is before it.
    pub fn seek_hole(&self, id: InodeId, offset: u64) -> Result<Option<u64>, Error> {
        let tree = self.tree.read();
        let size = file_size(&tree, id)?;
        let mut hole = offset;
        for extent in tree.data(id.view(), id.number(), within(size, offset, u64::MAX)) {
            if extent.offset > hole {
                break;
            }
            hole = extent.end();
        }
        Ok((offset < size).then_some(hole))
    }

    pub fn read_link(&self, id: InodeId) -> Result<Vec<u8>, Error> {
        let tree = self.tree.read();
        if any_inode(&tree, id)?.kind != FileKind::Symlink {
            return Err(Error::Invalid);
        }
        tree.value(id.view(), id.number(), TARGET).map(<[u8]>::to_vec).ok_or(Error::Inconsistent)
    }
}
