//! The model: a map from paths to files, copied whole for a snapshot.

use std::collections::BTreeMap;

use super::operation::{LINK_TARGET, UMASK, join, split, time, xattr_value};
use super::sparse::{Cell, Sparse};
use super::{Answer, Listing, Observed, Operation, Path, Target};
use crate::fs::{Error, FileKind, Rename, Time, XattrMode};

const SNAPSHOTS: &str = ".snapshots";
const SET_GROUP_ID: u16 = 0o2000;

#[derive(Clone)]
struct File {
    kind: FileKind,
    permissions: u16,
    owner: (u32, u32),
    /// `None` until it is set: the model has no clock.
    accessed: Option<Time>,
    content: Sparse,
    xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
}

#[derive(Clone)]
struct State {
    paths: BTreeMap<Path, usize>,
    /// Those that have a name or are open.
    files: BTreeMap<usize, File>,
}

/// Starts as a new volume whose root belongs to user and group 0.
#[derive(Clone)]
pub struct Model {
    live: State,
    snapshots: BTreeMap<String, State>,
    handles: BTreeMap<u8, usize>,
    made: usize,
}

impl File {
    fn new(kind: FileKind, permissions: u16, owner: (u32, u32)) -> Self {
        let (content, xattrs) = Default::default();
        Self { kind, permissions, owner, accessed: None, content, xattrs }
    }

    fn regular(&self) -> Result<&Sparse, Error> {
        match self.kind {
            FileKind::File => Ok(&self.content),
            FileKind::Directory => Err(Error::IsDirectory),
            _ => Err(Error::Invalid),
        }
    }
}

fn is_below(path: &str, directory: &str) -> bool {
    path.strip_prefix(directory).is_some_and(|rest| rest.starts_with('/'))
}

impl State {
    fn resolve(&self, path: &str) -> Result<usize, Error> {
        if !path.is_empty() {
            self.directory(split(path).0)?;
        }
        self.paths.get(path).copied().ok_or(Error::NotFound)
    }

    fn directory(&self, path: &str) -> Result<&File, Error> {
        let file = &self.files[&self.resolve(path)?];
        if file.kind == FileKind::Directory { Ok(file) } else { Err(Error::NotDirectory) }
    }

    fn is_directory(&self, path: &str) -> bool {
        self.directory(path).is_ok()
    }

    fn check_free(&self, path: &str) -> Result<(), Error> {
        self.directory(split(path).0)?;
        if self.paths.contains_key(path) { Err(Error::Exists) } else { Ok(()) }
    }

    fn check_removable(&self, path: &str, as_directory: bool) -> Result<(), Error> {
        self.resolve(path)?;
        match (self.is_directory(path), as_directory) {
            (true, false) => Err(Error::IsDirectory),
            (false, true) => Err(Error::NotDirectory),
            _ if self.paths.keys().any(|other| is_below(other, path)) => Err(Error::NotEmpty),
            _ => Ok(()),
        }
    }

    /// Removes a path and all below it, and returns them as they would be named under `to`.
    fn take(&mut self, from: &str, to: &str) -> Vec<(Path, usize)> {
        let taken = self.paths.extract_if(.., |path, _| path == from || is_below(path, from));
        taken.map(|(path, file)| (format!("{to}{}", &path[from.len()..]), file)).collect()
    }

    fn rename(&mut self, from: &str, to: &str, mode: Rename) -> Result<(), Error> {
        self.directory(split(from).0)?;
        self.directory(split(to).0)?;
        let source = self.resolve(from)?;
        match (self.paths.get(to), mode) {
            (Some(_), Rename::NoReplace) => return Err(Error::Exists),
            (None, Rename::Exchange) => return Err(Error::NotFound),
            (Some(target), _) if *target == source => return Ok(()),
            _ if is_below(to, from) => return Err(Error::Invalid),
            (_, Rename::Exchange) if is_below(from, to) => return Err(Error::Invalid),
            (Some(_), Rename::Replace) => self.check_removable(to, self.is_directory(from))?,
            _ => {}
        }
        let forth = self.take(from, to);
        let back = self.take(to, from);
        self.paths.extend(forth);
        self.paths.extend(back.into_iter().filter(|_| mode == Rename::Exchange));
        Ok(())
    }

    fn list(&self, prefix: &str, listing: &mut Listing) {
        let full = |path: &str| if path.is_empty() { prefix.into() } else { join(prefix, path) };
        for (path, number) in &self.paths {
            let file = &self.files[number];
            let names: Vec<_> = self.paths.iter().filter(|(_, other)| *other == number).collect();
            let is_subdirectory = |other: &&Path| {
                !other.is_empty() && split(other).0 == path && self.is_directory(other)
            };
            let links = match file.kind {
                FileKind::Directory => 2 + self.paths.keys().filter(is_subdirectory).count(),
                _ => names.len(),
            };
            let (size, data) = match file.kind {
                FileKind::Symlink => (LINK_TARGET.len() as u64, vec![(0, LINK_TARGET.to_vec())]),
                _ => (file.content.size, file.content.runs()),
            };
            let observed = Observed {
                kind: file.kind,
                permissions: file.permissions,
                owner: file.owner,
                links: links as u32,
                accessed: file.accessed,
                first_name: full(names[0].0),
                size,
                data,
                xattrs: file.xattrs.clone(),
            };
            listing.insert(full(path), observed);
        }
    }

    fn cells(&self) -> impl Iterator<Item = Cell> {
        let contents = self.files.values().map(|file| &file.content);
        contents.flat_map(|content| content.cells(0..content.size)).map(|(_, cell)| cell)
    }
}

impl Default for Model {
    fn default() -> Self {
        let root = File::new(FileKind::Directory, 0o755, (0, 0));
        let live = State { paths: [(Path::new(), 0)].into(), files: [(0, root)].into() };
        Self { live, snapshots: BTreeMap::new(), handles: BTreeMap::new(), made: 0 }
    }
}

impl Model {
    pub fn listing(&self) -> Listing {
        let mut listing = Listing::new();
        self.live.list("", &mut listing);
        for (name, state) in &self.snapshots {
            state.list(&join(SNAPSHOTS, name), &mut listing);
        }
        listing
    }

    /// The paths that exist in the live tree, or else in snapshots, with their kinds and sizes.
    pub fn paths(&self, live: bool) -> Vec<(Path, FileKind, u64)> {
        let snapshots = self.snapshots.iter().map(|(name, state)| (join(SNAPSHOTS, name), state));
        let states = if live { vec![(Path::new(), &self.live)] } else { snapshots.collect() };
        let mut paths = Vec::new();
        for (prefix, state) in states {
            for (path, number) in state.paths.iter().filter(|(path, _)| !path.is_empty()) {
                let file = &state.files[number];
                paths.push((join(&prefix, path), file.kind, file.content.size));
            }
        }
        paths
    }

    /// How many bytes of data are held in all, and how many by each snapshot alone.
    pub fn held_bytes(&self) -> (u64, BTreeMap<String, u64>) {
        let snapshots = self.snapshots.iter().map(|(name, state)| (Some(name), state));
        let mut holders = Vec::new();
        for (name, state) in snapshots.chain([(None, &self.live)]) {
            holders.extend(state.cells().map(|cell| (cell, name)));
        }
        holders.sort_by_key(|(cell, _)| *cell);
        holders.dedup();
        let mut alone: BTreeMap<_, _> =
            self.snapshots.keys().map(|name| (name.clone(), 0)).collect();
        let mut total = 0;
        for holders in holders.chunk_by(|left, right| left.0 == right.0) {
            total += 1;
            if let [(_, Some(name))] = holders {
                *alone.get_mut(*name).unwrap() += 1;
            }
        }
        (total, alone)
    }

    /// What an unmount or a crash does.
    pub fn close_all(&mut self) {
        self.handles.clear();
        self.collect();
    }

    pub fn apply(&mut self, operation: &Operation) -> Answer {
        if let Operation::Read { file, offset, len } = operation {
            return Ok(self.file(file)?.regular()?.read(*offset, (*len).into()));
        }
        self.change(operation)?;
        self.collect();
        Ok(Vec::new())
    }

    fn collect(&mut self) {
        let used: Vec<_> = self.live.paths.values().chain(self.handles.values()).collect();
        self.live.files.retain(|number, _| used.contains(&number));
    }

    /// The snapshot that a file is in, if any, and its number.
    fn resolve(&self, target: &Target) -> Result<(Option<&State>, usize), Error> {
        match target {
            Target::Handle(handle) => Ok((None, *self.handles.get(handle).ok_or(Error::NotFound)?)),
            Target::Path(path) if is_below(path, SNAPSHOTS) => {
                let (name, rest) = path[SNAPSHOTS.len() + 1..].split_once('/').unwrap();
                let state = self.snapshots.get(name).ok_or(Error::NotFound)?;
                Ok((Some(state), state.resolve(rest)?))
            }
            Target::Path(path) => Ok((None, self.live.resolve(path)?)),
        }
    }

    fn file(&self, target: &Target) -> Result<&File, Error> {
        let (snapshot, number) = self.resolve(target)?;
        Ok(&snapshot.unwrap_or(&self.live).files[&number])
    }

    fn file_mut(&mut self, target: &Target) -> Result<&mut File, Error> {
        let (None, number) = self.resolve(target)? else { return Err(Error::ReadOnly) };
        Ok(self.live.files.get_mut(&number).unwrap())
    }

    fn content_mut(&mut self, target: &Target) -> Result<&mut Sparse, Error> {
        let file = self.file_mut(target)?;
        file.regular()?;
        Ok(&mut file.content)
    }

    fn make(
        &mut self,
        path: &str,
        kind: FileKind,
        permissions: u16,
        owner: u32,
    ) -> Result<(), Error> {
        self.live.check_free(path)?;
        let permissions = if kind == FileKind::Symlink { 0o777 } else { permissions & !UMASK };
        let mut file = File::new(kind, permissions, (owner, owner));
        let parent = self.live.directory(split(path).0)?;
        if parent.permissions & SET_GROUP_ID != 0 {
            file.owner.1 = parent.owner.1;
            file.permissions |= if kind == FileKind::Directory { SET_GROUP_ID } else { 0 };
        }
        self.made += 1;
        self.live.files.insert(self.made, file);
        self.live.paths.insert(path.into(), self.made);
        Ok(())
    }

    fn link(&mut self, file: &Target, path: &str) -> Result<(), Error> {
        self.resolve(file)?;
        self.live.check_free(path)?;
        let (None, number) = self.resolve(file)? else { return Err(Error::CrossesSnapshot) };
        if self.live.files[&number].kind == FileKind::Directory {
            return Err(Error::NotPermitted);
        }
        self.live.paths.insert(path.into(), number);
        Ok(())
    }

    fn copy(&mut self, from: &(Target, u64), to: &(Target, u64), len: u64) -> Result<(), Error> {
        let source = self.file(&from.0)?.clone();
        let target = self.content_mut(&to.0)?;
        let offsets = source.regular()?.within(from.1, len);
        if !offsets.is_empty() {
            let end = to.1 + (offsets.end - offsets.start);
            target.punch(to.1..end);
            target.grow(end);
            for (offset, cell) in source.content.cells(offsets) {
                target.set(offset - from.1 + to.1, Some(cell));
            }
        }
        Ok(())
    }

    fn change(&mut self, operation: &Operation) -> Result<(), Error> {
        match operation {
            Operation::Make { path, kind, permissions, owner } => {
                self.make(path, *kind, *permissions, *owner)?;
            }
            Operation::Link { file, path } => self.link(file, path)?,
            Operation::Unlink(path) | Operation::RemoveDir(path) => {
                self.live.check_removable(path, matches!(operation, Operation::RemoveDir(_)))?;
                self.live.paths.remove(path);
            }
            Operation::Rename { from, to, mode } => self.live.rename(from, to, *mode)?,
            Operation::Open { path, handle } => {
                self.handles.insert(*handle, self.live.resolve(path)?);
            }
            Operation::Close(handle) => {
                self.handles.remove(handle);
            }
            Operation::Write { file, offset, len, seed } => {
                self.content_mut(file)?.write(*offset, Cell::written(*seed, *len));
            }
            Operation::Read { .. } => {}
            Operation::Truncate { file, size } => {
                let content = self.content_mut(file)?;
                content.punch(*size..u64::MAX);
                content.size = *size;
            }
            Operation::Punch { file, offset, len, extend } => {
                let content = self.content_mut(file)?;
                content.punch(*offset..offset + len);
                content.grow(if *extend { offset + len } else { 0 });
            }
            Operation::Copy { from, to, len } => self.copy(from, to, *len)?,
            Operation::SetAttributes { file, permissions, owner, accessed } => {
                let file = self.file_mut(file)?;
                file.permissions = *permissions;
                file.owner = (*owner, owner + 1);
                file.accessed = Some(time(*accessed));
            }
            Operation::SetXattr { file, name, len, mode } => {
                let xattrs = &mut self.file_mut(file)?.xattrs;
                match (xattrs.contains_key(name.as_bytes()), mode) {
                    (true, XattrMode::Create) => return Err(Error::Exists),
                    (false, XattrMode::Replace) => return Err(Error::NoXattr),
                    _ => xattrs.insert(name.clone().into(), xattr_value(*len)),
                };
            }
            Operation::RemoveXattr { file, name } => {
                self.file_mut(file)?.xattrs.remove(name.as_bytes()).ok_or(Error::NoXattr)?;
            }
            Operation::CreateSnapshot(name) if self.snapshots.contains_key(name) => {
                return Err(Error::SnapshotExists);
            }
            Operation::CreateSnapshot(name) => {
                self.snapshots.insert(name.clone(), self.live.clone());
            }
            Operation::DeleteSnapshot(name) => {
                self.snapshots.remove(name).ok_or(Error::NoSnapshot)?;
            }
            Operation::RollBack(name) => {
                let snapshot = self.snapshots.get(name).ok_or(Error::NoSnapshot)?;
                self.live.paths = snapshot.paths.clone();
                for number in snapshot.paths.values() {
                    self.live.files.insert(*number, snapshot.files[number].clone());
                }
            }
        }
        Ok(())
    }
}
