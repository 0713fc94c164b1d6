//! A backend on a real directory.

mod access;
mod backing;
mod created;
mod crowd;
mod listing;
#[cfg(test)]
mod tests;
mod watch;

use std::collections::HashSet;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::fs::{Advice, AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::backend::ListingBound;
use super::open_files::{OpenFile, OpenFiles};
use super::tally::Tally;
use super::{Attempt, Backend, Capacity, Entry, Mount, Transfer, is_removal_synced};
pub use access::Access;

use backing::Backing;
use created::Created;
use crowd::Crowd;
use listing::names_in;
use watch::Watch;

/// Beyond this many, folders are forgotten and synced once more.
const MAX_DURABLE_FOLDERS: usize = 64;
/// A long read reports its progress after each piece of this size.
const READ_PIECE_BYTES: usize = 256 << 10;

pub struct Directory {
    root: PathBuf,
    open_files: OpenFiles,
    /// The folders whose names we have synced. One that is merely there may have been made by
    /// another thread just now, or by a process that was killed, and could vanish with all it holds.
    durable_folders: Mutex<HashSet<String>>,
    access: Mutex<Option<Access>>,
    /// It outlasts [`Backend::forget`], so that a look can tell what has gone since.
    backing: Mutex<Option<Arc<Backing>>>,
    /// The folders whose recent files, written by an earlier process, the tally has counted. That
    /// ends with our first write, since a listing would then count our own files twice.
    inherited_folders: Mutex<HashSet<String>>,
    has_written: AtomicBool,
    watch: Watch,
    crowd: Crowd,
}

impl Directory {
    pub fn new(root: PathBuf) -> Self {
        Self {
            root,
            open_files: OpenFiles::new(),
            durable_folders: Mutex::default(),
            access: Mutex::default(),
            backing: Mutex::default(),
            inherited_folders: Mutex::default(),
            has_written: AtomicBool::new(false),
            watch: Watch::default(),
            crowd: Crowd::default(),
        }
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

    fn open_file(&self, path: &str) -> io::Result<Arc<OpenFile>> {
        if let Some(open) = self.open_files.get(path) {
            return Ok(open);
        }
        let (folder, name) = split(path);
        // Without NONBLOCK, a FIFO under one of our names would hold the worker for ever.
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        let folder = open_folder(self.open_root(&[])?, folder)?;
        let file = File::from(rustix::fs::openat(folder, name, flags, Mode::empty())?);
        Ok(self.open_files.keep(path, file))
    }
}

impl Backend for Directory {
    fn put(
        &self,
        guards: &[String],
        path: &str,
        bytes: &Bytes,
        transfer: &Transfer,
    ) -> io::Result<()> {
        let (folder, name) = split(path);
        let root = self.open_root(guards)?;
        let access = self.access(&root)?;
        let change = self.tally(&root)?.as_ref().map(Tally::begin_write);
        self.has_written.store(true, Ordering::Relaxed);
        let folder = self.make_folder(root, folder, access)?;
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = File::from(rustix::fs::openat(&folder, name, flags, access.file_mode())?);
        access.hand_over(&file)?;
        let mut created = Created::new(file, folder, name, change);
        created.write(bytes, transfer)?;
        created.sync()?;
        created.close()
    }

    fn allows_overwriting(&self) -> bool {
        let backing = self.backing.lock();
        backing.as_ref().and_then(|it| it.mount.as_ref()).is_some_and(Mount::overwrites_in_place)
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

    fn read(&self, path: &str, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.read_with_progress(path, offset, buffer, &|| {})
    }

    fn read_with_progress(
        &self,
        path: &str,
        offset: u64,
        buffer: &mut [u8],
        progress: &dyn Fn(),
    ) -> io::Result<usize> {
        let open = self.open_file(path)?;
        let mut filled = 0;
        while filled < buffer.len() {
            if filled > 0 {
                progress();
            }
            let end = buffer.len().min(filled + READ_PIECE_BYTES);
            match open.file.read_at(&mut buffer[filled..end], offset + filled as u64) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => {
                    self.open_files.close(path);
                    return Err(error);
                }
            }
        }
        Ok(filled)
    }

    fn read_without_waiting(&self, path: &str, offset: u64, buffer: &mut [u8]) -> Attempt<()> {
        let open = self.open_files.get(path);
        open.map_or(Attempt::NeedsJob, |open| open.read_without_waiting(offset, buffer))
    }

    fn list(&self, folder: &str, sizes: bool) -> io::Result<Vec<Entry>> {
        if sizes {
            return self.list_with_progress(folder, &|| {});
        }
        names_in(open_folder(self.open_root(&[])?, folder)?, ListingBound::default(), &|| {})
    }

    fn list_with_progress(&self, path: &str, progress: &dyn Fn()) -> io::Result<Vec<Entry>> {
        let root = self.open_root(&[])?;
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

    fn guards(&self) -> io::Result<Vec<String>> {
        let root = self.open_root(&[])?;
        let is_local = || {
            self.backing(&root)
                .is_ok_and(|it| it.mount.as_ref().is_some_and(Mount::reports_changes))
        };
        self.crowd.guards_in(&root, is_local)
    }

    fn remove(&self, guards: &[String], path: &str) -> io::Result<()> {
        self.open_files.close(path);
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

    fn future_capacity(&self) -> io::Result<Capacity> {
        match self.root.ancestors().find(|folder| folder.exists()) {
            Some(above) if above != self.root => Self::new(above.into()).capacity(),
            _ => self.capacity(),
        }
    }

    fn check_permission(&self, path: &str) -> io::Result<()> {
        let opened = self.open_file(path);
        self.open_files.close(path);
        match opened {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Err(error),
            _ => Ok(()),
        }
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
        self.open_files.close_all();
    }

    fn uncache(&self, path: &str) {
        self.open_files.close(path);
        if let Ok(open) = self.open_file(path) {
            uncache(&open.file);
        }
    }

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

    fn streams(&self) -> bool {
        self.backing.lock().as_ref().is_some_and(|backing| backing.is_remote())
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
}

/// It is only advice, which a file system may refuse.
fn uncache(file: &File) {
    let _ = rustix::fs::fadvise(file, 0, None, Advice::DontNeed);
}

/// None for anything but a plain file.
fn size_of_file(folder: &OwnedFd, name: &str) -> Option<u64> {
    let stat = rustix::fs::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW).ok()?;
    FileType::from_raw_mode(stat.st_mode).is_file().then_some(stat.st_size as u64)
}

/// Opens a folder part by part, so that a symbolic link on a node leads nowhere.
fn open_folder(root: OwnedFd, folder: &str) -> io::Result<OwnedFd> {
    parts(folder).try_fold(root, |parent, part| Ok(open_part(&parent, part)?))
}

fn make_part(parent: &OwnedFd, name: &str, access: Access) -> io::Result<OwnedFd> {
    match rustix::fs::mkdirat(parent, name, access.folder_mode()) {
        Ok(()) => {
            let made = open_part(parent, name)?;
            if let Err(error) = access.hand_over(&made) {
                // If it stayed, root would later fill a folder that the owner cannot enter.
                let _ = rustix::fs::unlinkat(parent, name, AtFlags::REMOVEDIR);
                return Err(error);
            }
            Ok(made)
        }
        Err(Errno::EXIST) => Ok(open_part(parent, name)?),
        Err(error) => Err(error.into()),
    }
}

fn open_part(parent: &OwnedFd, name: &str) -> Result<OwnedFd, Errno> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC | OFlags::NOFOLLOW;
    rustix::fs::openat(parent, name, flags, Mode::empty())
}

fn sync_folder(folder: impl AsFd) -> io::Result<()> {
    #[cfg(test)]
    tests::SYNCED
        .with_borrow_mut(|synced| synced.extend(rustix::fs::fstat(&folder).map(|it| it.st_ino)));
    match rustix::fs::fsync(folder) {
        Ok(()) | Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

fn parts(folder: &str) -> impl Iterator<Item = &str> {
    folder.split('/').filter(|part| !part.is_empty())
}

fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}
