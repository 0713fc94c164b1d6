//! A backend on a real directory.

pub mod access;
mod backing;
mod calls;
mod created;
mod crowd;
mod file_cache;
mod tally;
#[cfg(test)]
mod tests;
mod watch;

use std::collections::HashSet;
use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use rustix::fs::{AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::backend::{Attempt, Backend, Capacity, Entry, ListingBound, Setup, Shortcuts};
use super::names::is_removal_synced;
use super::profile::Profile;
use super::system::mounts::Mount;
use super::transfer::Transfer;
use access::Access;
use backing::Backing;
use calls::{
    make_part, names_in, open_folder, open_part, parts, size_of_file, split, sync_folder, uncache,
};
use created::Unfinished;
use crowd::Crowd;
use file_cache::{CachedFile, FileCache};
use tally::Tally;
use watch::LossWatch;

/// Beyond this many, folders are forgotten and synced once more.
const MAX_DURABLE_FOLDERS: usize = 64;
/// A long read reports its progress after each piece of this size.
const READ_PIECE_BYTES: usize = 256 << 10;

#[derive(Default)]
pub struct Directory {
    root: PathBuf,
    file_cache: FileCache,
    /// The folders whose names we have synced. One that is merely there may have been made by
    /// another thread just now, or by a process that was killed, and could vanish with all it holds.
    durable_folders: Mutex<HashSet<String>>,
    access: Mutex<Option<Access>>,
    /// It outlasts [`Shortcuts::forget`], so that a look can tell what has gone since.
    backing: Mutex<Option<Arc<Backing>>>,
    /// The folders whose recent files, written by an earlier process, the tally has counted. That
    /// ends with our first write, since a listing would then count our own files twice.
    inherited_folders: Mutex<HashSet<String>>,
    has_written: AtomicBool,
    /// It could not be opened for the last listing.
    is_gone: AtomicBool,
    watch: LossWatch,
    crowd: Crowd,
}

impl Directory {
    pub fn new(root: PathBuf) -> Self {
        Self { root, ..Self::default() }
    }

    fn access(&self, root: &OwnedFd) -> io::Result<Access> {
        if let Some(known) = *self.access.lock() {
            return Ok(known);
        }
        let access = Access::of(root)?;
        *self.access.lock() = Some(access);
        Ok(access)
    }

    fn backing(&self, root: &OwnedFd) -> io::Result<Arc<Backing>> {
        let device = rustix::fs::fstat(root)?.st_dev;
        if let Some(known) = self.backing.lock().clone().filter(|known| known.device == device) {
            return Ok(known);
        }
        let backing = Arc::new(Backing::under(root, device));
        *self.backing.lock() = Some(backing.clone());
        Ok(backing)
    }

    /// The tally of the file system that was last seen here, if it is remote.
    fn tally(&self, root: &OwnedFd) -> io::Result<Option<Arc<Tally>>> {
        let known = self.backing.lock().clone();
        let backing = known.map_or_else(|| self.backing(root), Ok)?;
        Ok(backing.tally.clone())
    }

    fn open_root(&self, guards: &[String]) -> io::Result<OwnedFd> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let root = rustix::fs::open(&self.root, flags, Mode::empty())?;
        for guard in guards {
            rustix::fs::statat(&root, guard.as_str(), AtFlags::SYMLINK_NOFOLLOW)?;
        }
        Ok(root)
    }

    /// Like [`open_folder`], but every part is there afterwards, and stays through a loss of power.
    fn make_folder(&self, root: OwnedFd, folder: &str, access: Access) -> io::Result<OwnedFd> {
        let mut parent = root;
        let mut path = String::new();
        for part in parts(folder) {
            path.extend(["/", part]);
            let opened = match open_part(&parent, part) {
                Err(Errno::NOENT) => {
                    self.durable_folders.lock().remove(&path);
                    make_part(&parent, part, access)?
                }
                opened => opened?,
            };
            if !self.durable_folders.lock().contains(&path) {
                sync_folder(&parent)?;
                let mut durable = self.durable_folders.lock();
                if durable.len() == MAX_DURABLE_FOLDERS {
                    durable.clear();
                }
                durable.insert(path.clone());
            }
            parent = opened;
        }
        Ok(parent)
    }

    fn open_file(&self, path: &str) -> io::Result<Arc<CachedFile>> {
        if let Some(open) = self.file_cache.get(path) {
            return Ok(open);
        }
        let (folder, name) = split(path);
        // Without NONBLOCK, a FIFO under one of our names would hold the worker for ever.
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        let folder = open_folder(self.open_root(&[])?, folder)?;
        let file = File::from(rustix::fs::openat(folder, name, flags, Mode::empty())?);
        Ok(self.file_cache.keep(path, file))
    }
}

impl Backend for Directory {
    fn put(&self, guards: &[String], path: &str, transfer: &Transfer) -> io::Result<()> {
        let (folder, name) = split(path);
        let root = self.open_root(guards)?;
        let access = self.access(&root)?;
        let change = self.tally(&root)?.as_ref().map(Tally::begin_write);
        self.has_written.store(true, Ordering::Relaxed);
        let folder = self.make_folder(root, folder, access)?;
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = File::from(rustix::fs::openat(&folder, name, flags, access.file_mode())?);
        access.hand_over(&file)?;
        Unfinished::new(folder, name, change).finish(file, transfer)
    }

    fn read(&self, path: &str, at: u64, out: &mut [u8], progress: &dyn Fn()) -> io::Result<usize> {
        let open = self.open_file(path)?;
        let mut filled = 0;
        while filled < out.len() {
            if filled > 0 {
                progress();
            }
            let end = out.len().min(filled + READ_PIECE_BYTES);
            match open.file.read_at(&mut out[filled..end], at + filled as u64) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => {
                    self.file_cache.close(path);
                    return Err(error);
                }
            }
        }
        Ok(filled)
    }

    fn list(&self, path: &str, sizes: bool, progress: &dyn Fn()) -> io::Result<Vec<Entry>> {
        let root = self.open_root(&[]);
        self.is_gone.store(root.is_err(), Ordering::Relaxed);
        let root = root?;
        if !sizes {
            return names_in(open_folder(root, path)?, ListingBound::default(), progress);
        }
        let is_counted = self.has_written.load(Ordering::Relaxed)
            || self.inherited_folders.lock().contains(path);
        let tally = self.tally(&root)?.filter(|_| !is_counted);
        let folder = open_folder(root, path)?;
        let mut entries = names_in(folder.try_clone()?, ListingBound::default(), progress)?;
        let mut inherited = false;
        entries.retain_mut(|entry| {
            progress();
            match rustix::fs::statat(&folder, &entry.name, AtFlags::SYMLINK_NOFOLLOW) {
                Ok(stat) if FileType::from_raw_mode(stat.st_mode).is_file() => {
                    entry.size = stat.st_size as u64;
                    if let Some(tally) = &tally {
                        inherited |= tally.inherit(entry.size, stat.st_mtime);
                    }
                    true
                }
                Err(Errno::NOENT) => false,
                // It then counts as an empty file, which is to say a damaged one.
                _ => true,
            }
        });
        if inherited {
            self.inherited_folders.lock().insert(path.into());
        }
        Ok(entries)
    }

    fn fences(&self) -> io::Result<Vec<String>> {
        let root = self.open_root(&[])?;
        let is_local = || {
            self.backing(&root)
                .is_ok_and(|it| it.mount.as_ref().is_some_and(Mount::reports_changes))
        };
        self.crowd.guards_in(&root, is_local)
    }

    fn delete(&self, guards: &[String], path: &str) -> io::Result<()> {
        self.file_cache.close(path);
        let (folder, name) = split(path);
        let root = self.open_root(guards)?;
        let tally = self.tally(&root)?;
        let folder = match open_folder(root, folder) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return self.open_root(guards).map(drop);
            }
            opened => opened?,
        };
        let change = tally.and_then(|it| Some(it.begin_removal(size_of_file(&folder, name)?)));
        let removed = match rustix::fs::unlinkat(&folder, name, AtFlags::empty()) {
            Err(Errno::ISDIR) => rustix::fs::unlinkat(&folder, name, AtFlags::REMOVEDIR).or(Ok(())),
            other => other,
        };
        if let (Ok(()), Some(change)) = (removed, change) {
            change.succeed();
        }
        match removed {
            Ok(()) if is_removal_synced(path) => sync_folder(&folder),
            Ok(()) | Err(Errno::NOENT) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    fn capacity(&self) -> io::Result<Capacity> {
        // Opening it for reading would cost FUSE a request.
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let root = rustix::fs::open(&self.root, flags, Mode::empty())?;
        self.backing(&root)?.capacity(&root)
    }

    fn profile(&self) -> Profile {
        match self.backing.lock().as_deref() {
            // Looking for a mount that has gone asks no server.
            Some(backing) if !self.is_gone.load(Ordering::Relaxed) => backing.profile(),
            _ => Profile::DISK,
        }
    }
}

impl Shortcuts for Directory {
    fn try_read(&self, path: &str, offset: u64, buffer: &mut [u8]) -> Attempt<()> {
        let open = self.file_cache.get(path);
        open.map_or(Attempt::NeedsJob, |open| open.try_read(offset, buffer))
    }

    /// The file is opened anew each time, so that no bytes go to one that has lost its name.
    fn overwrite(&self, guards: &[String], path: &str, at: u64, bytes: &[u8]) -> io::Result<()> {
        let (folder, name) = split(path);
        let folder = open_folder(self.open_root(guards)?, folder)?;
        let flags = OFlags::WRONLY | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        let file = File::from(rustix::fs::openat(folder, name, flags, Mode::empty())?);
        file.write_all_at(bytes, at)?;
        file.sync_data()
    }

    fn seems_there(&self, name: &str, may_ask: bool) -> bool {
        let Some(backing) = self.backing.lock().clone() else { return true };
        let seems_there = self.watch.seems_there(&backing, &self.root.join(name), may_ask);
        if !seems_there {
            // The same disk may be back already, as another mount.
            *self.backing.lock() = None;
        }
        seems_there
    }

    fn forget(&self) {
        *self.access.lock() = None;
        self.durable_folders.lock().clear();
        self.file_cache.close_all();
    }

    fn uncache(&self, path: &str) {
        self.file_cache.close(path);
        if let Ok(open) = self.open_file(path) {
            uncache(&open.file);
        }
    }
}

impl Setup for Directory {
    fn make_root(&self) -> io::Result<Vec<PathBuf>> {
        let missing =
            self.root.ancestors().take_while(|it| !it.as_os_str().is_empty() && !it.exists());
        let made: Vec<PathBuf> = missing.map(Path::to_path_buf).collect();
        // Whoever can read enough nodes can read the volume, so a new one starts out private.
        let outcome = fs::DirBuilder::new().recursive(true).mode(0o700).create(&self.root);
        // One that was there already may be just as new.
        let named = std::iter::once(&self.root).chain(made.iter().skip(1));
        let mut parents = named.filter_map(|it| File::open(it.join("..")).ok());
        if let Err(error) = outcome.and_then(|()| parents.try_for_each(sync_folder)) {
            self.unmake_root(&made);
            return Err(error);
        }
        Ok(made)
    }

    fn unmake_root(&self, made: &[PathBuf]) {
        for folder in made {
            let _ = fs::remove_dir(folder);
        }
    }

    fn resolve(&self) -> Option<PathBuf> {
        let mut resolved = PathBuf::new();
        for part in std::path::absolute(&self.root).ok()?.components() {
            if part == Component::ParentDir {
                resolved.pop();
            } else {
                resolved.push(part);
                resolved = resolved.canonicalize().unwrap_or(resolved);
            }
        }
        Some(resolved)
    }

    fn capacity_above(&self) -> Option<Capacity> {
        let above = self.root.ancestors().find(|folder| folder.exists())?;
        Self::new(above.into()).capacity().ok()
    }
}
