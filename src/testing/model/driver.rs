//! Does operations on the real filesystem, in the kernel's place, and reads its whole state.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::operation::{LINK_TARGET, UMASK, join, split, time, xattr_value};
use super::sparse::Cell;
use super::{Answer, Listing, Observed, Operation, Path, Target};
use crate::fs::{Attributes, Error, FileKind, Filesystem, InodeId, NewContent, NewFile, Update};

/// One mount's worth of state: the open files.
pub struct Driver {
    pub filesystem: Arc<Filesystem>,
    handles: BTreeMap<u8, InodeId>,
}

impl Driver {
    pub fn new(filesystem: Arc<Filesystem>) -> Self {
        Self { filesystem, handles: BTreeMap::new() }
    }

    pub fn apply(&mut self, operation: &Operation) -> Answer {
        if let Operation::Read { file, offset, len } = operation {
            return read(&self.filesystem, self.target(file)?, *offset, (*len).into());
        }
        let at_risk = match operation {
            Operation::Unlink(path)
            | Operation::RemoveDir(path)
            | Operation::Rename { to: path, .. } => self.resolve(path).ok(),
            Operation::Open { handle, .. } | Operation::Close(handle) => {
                self.handles.get(handle).copied()
            }
            _ => None,
        };
        self.change(operation)?;
        if let Some(id) = at_risk
            && self.filesystem.is_orphan(id)
            && !self.handles.values().any(|open| *open == id)
        {
            self.filesystem.release(id)?;
        }
        Ok(Vec::new())
    }

    fn resolve(&self, path: &str) -> Result<InodeId, Error> {
        path.split_terminator('/').try_fold(InodeId::ROOT, |directory, name| {
            Ok(self.filesystem.lookup(directory, name.as_bytes())?.id)
        })
    }

    fn target(&self, target: &Target) -> Result<InodeId, Error> {
        match target {
            Target::Path(path) => self.resolve(path),
            Target::Handle(handle) => self.handles.get(handle).copied().ok_or(Error::NotFound),
        }
    }

    fn place<'a>(&self, path: &'a str) -> Result<(InodeId, &'a [u8]), Error> {
        let (directory, name) = split(path);
        let directory = self.resolve(directory)?;
        if self.filesystem.attributes(directory)?.kind != FileKind::Directory {
            return Err(Error::NotDirectory);
        }
        Ok((directory, name.as_bytes()))
    }

    fn change(&mut self, operation: &Operation) -> Result<(), Error> {
        let filesystem = &self.filesystem;
        match operation {
            Operation::Make { path, kind, permissions, owner } => {
                let (directory, name) = self.place(path)?;
                let content = content(*kind);
                let permissions = *permissions;
                let new = NewFile { content, permissions, umask: UMASK, uid: *owner, gid: *owner };
                filesystem.make(directory, Some(name), &new).map(drop)
            }
            Operation::Link { file, path } => {
                let (id, (directory, name)) = (self.target(file)?, self.place(path)?);
                filesystem.link(id, directory, name).map(drop)
            }
            Operation::Unlink(path) => {
                self.place(path).and_then(|(directory, name)| filesystem.unlink(directory, name))
            }
            Operation::RemoveDir(path) => self
                .place(path)
                .and_then(|(directory, name)| filesystem.remove_dir(directory, name)),
            Operation::Rename { from, to, mode } => {
                filesystem.rename(self.place(from)?, self.place(to)?, *mode)
            }
            Operation::Open { path, handle } => {
                self.handles.insert(*handle, self.resolve(path)?);
                Ok(())
            }
            Operation::Close(handle) => {
                self.handles.remove(handle);
                Ok(())
            }
            Operation::Write { file, offset, len, seed } => {
                let data: Vec<_> = Cell::written(*seed, *len).map(Cell::byte).collect();
                filesystem.write(self.target(file)?, *offset, &data)
            }
            Operation::Read { .. } => Ok(()),
            Operation::Truncate { file, size } => {
                let update = Update { size: Some(*size), ..Update::default() };
                filesystem.update(self.target(file)?, &update).map(drop)
            }
            Operation::Punch { file, offset, len, extend } => {
                filesystem.punch_hole(self.target(file)?, *offset, *len, *extend)
            }
            Operation::Copy { from, to, len } => {
                let from = (self.target(&from.0)?, from.1);
                let to = (self.target(&to.0)?, to.1);
                filesystem.copy_range(from, to, *len).map(drop)
            }
            Operation::SetAttributes { file, permissions, owner, accessed } => {
                let update = Update {
                    permissions: Some(*permissions),
                    uid: Some(*owner),
                    gid: Some(owner + 1),
                    accessed: Some(time(*accessed)),
                    ..Update::default()
                };
                filesystem.update(self.target(file)?, &update).map(drop)
            }
            Operation::SetXattr { file, name, len, mode } => {
                filesystem.set_xattr(self.target(file)?, name.as_bytes(), &xattr_value(*len), *mode)
            }
            Operation::RemoveXattr { file, name } => {
                filesystem.remove_xattr(self.target(file)?, name.as_bytes())
            }
            Operation::CreateSnapshot(name) => filesystem.create_snapshot(name.as_bytes()),
            Operation::DeleteSnapshot(name) => filesystem.delete_snapshot(name.as_bytes()),
            Operation::RollBack(name) => {
                let open = self.handles.values().copied().collect();
                filesystem.roll_back(name.as_bytes(), &open).map(drop)
            }
        }
    }
}

fn content(kind: FileKind) -> NewContent<'static> {
    match kind {
        FileKind::File => NewContent::File,
        FileKind::Directory => NewContent::Directory,
        FileKind::Symlink => NewContent::Symlink(LINK_TARGET),
        FileKind::Fifo => NewContent::Fifo,
        FileKind::Socket => NewContent::Socket,
        FileKind::CharacterDevice => NewContent::CharacterDevice(1),
        FileKind::BlockDevice => NewContent::BlockDevice(2),
    }
}

fn read(filesystem: &Filesystem, id: InodeId, offset: u64, len: u64) -> Answer {
    // Not zeros, so that a hole that was left unfilled shows.
    let mut bytes = vec![0xaa; len as usize];
    let filled = filesystem.read(id, offset, &mut bytes)?;
    bytes.truncate(filled);
    Ok(bytes)
}

/// Reads every file, in the live tree and in snapshots.
pub fn observe(filesystem: &Filesystem) -> Result<Listing, Error> {
    let mut files = BTreeMap::from([(Path::new(), filesystem.attributes(InodeId::ROOT)?)]);
    walk(filesystem, InodeId::ROOT, "", &mut files)?;
    walk(filesystem, InodeId::SNAPSHOTS, ".snapshots", &mut files)?;
    let mut first_names = BTreeMap::new();
    let observed = files.into_iter().map(|(path, file)| {
        let first_name = first_names.entry(file.id).or_insert_with(|| path.clone());
        Ok((path, observe_file(filesystem, &file, first_name.clone())?))
    });
    observed.collect()
}

fn walk(
    filesystem: &Filesystem,
    directory: InodeId,
    path: &str,
    files: &mut BTreeMap<Path, Attributes>,
) -> Result<(), Error> {
    let mut cookie = 0;
    while let Some(entry) = filesystem.read_dir(directory, cookie, 1)?.pop() {
        let path = join(path, str::from_utf8(&entry.name).unwrap());
        let file = entry.attributes;
        assert_eq!(filesystem.lookup(directory, &entry.name)?, file, "{path}");
        if file.kind == FileKind::Directory {
            assert_eq!(filesystem.parent(file.id)?, directory, "{path}");
            walk(filesystem, file.id, &path, files)?;
        }
        assert!(files.insert(path, file).is_none(), "a name is listed twice");
        cookie = entry.cookie;
    }
    Ok(())
}

fn observe_file(
    filesystem: &Filesystem,
    file: &Attributes,
    first_name: Path,
) -> Result<Observed, Error> {
    let mut data = Vec::new();
    if file.kind == FileKind::Symlink {
        data.push((0, filesystem.read_link(file.id)?));
    } else if file.kind == FileKind::File {
        let mut end = 0;
        while let Some(start) = filesystem.seek_data(file.id, end)? {
            end = filesystem.seek_hole(file.id, start)?.unwrap();
            data.push((start, read(filesystem, file.id, start, end - start)?));
        }
        // A follower may have moved on while it read.
        let stored: u64 = data.iter().map(|(_, bytes)| bytes.len() as u64).sum();
        assert!(file.stored == stored || filesystem.attributes(file.id)? != *file);
    }
    let xattrs = filesystem.list_xattrs(file.id)?.into_iter();
    let xattrs = xattrs.map(|name| filesystem.get_xattr(file.id, &name).map(|value| (name, value)));
    Ok(Observed {
        kind: file.kind,
        permissions: file.permissions,
        owner: (file.uid, file.gid),
        links: file.links,
        accessed: Some(file.accessed).filter(|time| *time != file.created),
        first_name,
        size: if file.kind == FileKind::Directory { 0 } else { file.size },
        data,
        xattrs: xattrs.collect::<Result<_, _>>()?,
    })
}
