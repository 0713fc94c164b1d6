//! A backend on a real directory.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, IoSliceMut, Write};
use std::os::fd::{AsFd, IntoRawFd, OwnedFd};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use rustix::fs::{Advice, AtFlags, FileType, Mode, OFlags};
use rustix::io::{Errno, ReadWriteFlags};
use rustix::process::{Resource, getrlimit};

use super::{Backend, Capacity, Entry, NewFile};

/// Far more than we put in a folder; it bounds what a listing can make us allocate.
const MAX_ENTRIES: usize = 200_000;
/// For a file system that reports no size, as some cloud mounts do.
const UNLIMITED_BYTES: u64 = 1 << 50;
/// For each open file, a cloud mount keeps a connection and a copy, in memory or on disk.
const MAX_OPEN_FUSE_FILES: usize = 16;
/// A new file this large leaves the system's cache once it is synced. The mount's own pages hold
/// its data already, and the next file is written faster into memory that has just been used.
const UNCACHED_BYTES: usize = 1 << 20;

pub struct Directory {
    root: PathBuf,
    open_files: Mutex<HashMap<String, Arc<OpenFile>>>,
    max_open_files: usize,
}

struct OpenFile {
    file: File,
    /// tmpfs refuses `RWF_NOWAIT`, although it has nothing to wait for.
    in_memory: bool,
    opened: Instant,
}

impl Directory {
    pub fn new(root: PathBuf) -> Self {
        // Even 64 nodes then leave half of the process's descriptors free.
        let share = getrlimit(Resource::Nofile).current.map_or(u64::MAX, |limit| limit / 128);
        Self { root, open_files: Mutex::default(), max_open_files: share.clamp(4, 256) as usize }
    }

    fn open_root(&self, guards: &[String]) -> io::Result<OwnedFd> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let root = rustix::fs::open(&self.root, flags, Mode::empty())?;
        for guard in guards {
            rustix::fs::statat(&root, guard.as_str(), AtFlags::SYMLINK_NOFOLLOW)?;
        }
        Ok(root)
    }

    /// Opens a folder part by part, so that a symbolic link on a node leads nowhere.
    fn open_folder(&self, guards: &[String], folder: &str, make: bool) -> io::Result<OwnedFd> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC | OFlags::NOFOLLOW;
        let mut current = self.open_root(guards)?;
        for part in folder.split('/').filter(|part| !part.is_empty()) {
            current = match rustix::fs::openat(&current, part, flags, Mode::empty()) {
                Err(Errno::NOENT) if make => {
                    match rustix::fs::mkdirat(&current, part, Mode::from(0o777)) {
                        Ok(()) | Err(Errno::EXIST) => sync_folder(&current)?,
                        Err(error) => return Err(error.into()),
                    }
                    rustix::fs::openat(&current, part, flags, Mode::empty())?
                }
                opened => opened?,
            };
        }
        Ok(current)
    }

    fn open_file(&self, path: &str) -> io::Result<Arc<OpenFile>> {
        if let Some(open) = self.open_files.lock().get(path) {
            return Ok(open.clone());
        }
        let (folder, name) = split(path);
        // Without NONBLOCK, a FIFO under one of our names would hold the worker for ever.
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        let folder = self.open_folder(&[], folder, false)?;
        let file = File::from(rustix::fs::openat(folder, name, flags, Mode::empty())?);
        let kind = rustix::fs::fstatfs(&file).map(|it| it.f_type);
        let in_memory = kind == Ok(libc::TMPFS_MAGIC);
        let limit = match kind {
            Ok(libc::FUSE_SUPER_MAGIC) => self.max_open_files.min(MAX_OPEN_FUSE_FILES),
            _ => self.max_open_files,
        };
        let open = Arc::new(OpenFile { file, in_memory, opened: Instant::now() });
        let mut files = self.open_files.lock();
        let oldest = || Some(files.iter().min_by_key(|(_, open)| open.opened)?.0.clone());
        let victim = if files.len() >= limit { oldest() } else { None };
        let closed =
            (victim.map(|path| files.remove(&path)), files.insert(path.into(), open.clone()));
        // Closing can block, so the lock goes first.
        drop(files);
        drop(closed);
        Ok(open)
    }

    fn forget_file(&self, path: &str) {
        let closed = self.open_files.lock().remove(path);
        drop(closed);
    }
}

impl Backend for Directory {
    fn create(&self, guards: &[String], path: &str) -> io::Result<Box<dyn NewFile>> {
        let (folder, name) = split(path);
        let folder = self.open_folder(guards, folder, true)?;
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = File::from(rustix::fs::openat(&folder, name, flags, Mode::from(0o666))?);
        Ok(Box::new(Created { file, folder, bytes: 0 }))
    }

    fn read(&self, path: &str, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let open = self.open_file(path)?;
        let mut filled = 0;
        while filled < buffer.len() {
            match open.file.read_at(&mut buffer[filled..], offset + filled as u64) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => {
                    self.forget_file(path);
                    return Err(error);
                }
            }
        }
        Ok(filled)
    }

    fn read_without_waiting(&self, path: &str, offset: u64, buffer: &mut [u8]) -> bool {
        let Some(open) = self.open_files.lock().get(path).cloned() else { return false };
        let flags = if open.in_memory { ReadWriteFlags::empty() } else { ReadWriteFlags::NOWAIT };
        let wanted = buffer.len();
        rustix::io::preadv2(&open.file, &mut [IoSliceMut::new(buffer)], offset, flags) == Ok(wanted)
    }

    fn list(&self, folder: &str, sizes: bool) -> io::Result<Vec<Entry>> {
        if sizes {
            return self.list_with_progress(folder, &|| {});
        }
        names_in(self.open_folder(&[], folder, false)?)
    }

    fn list_with_progress(&self, folder: &str, progress: &dyn Fn()) -> io::Result<Vec<Entry>> {
        let folder = self.open_folder(&[], folder, false)?;
        let mut entries = Vec::new();
        for Entry { name, .. } in names_in(folder.try_clone()?)? {
            progress();
            let size = match rustix::fs::statat(&folder, &name, AtFlags::SYMLINK_NOFOLLOW) {
                Ok(it) if FileType::from_raw_mode(it.st_mode).is_file() => it.st_size as u64,
                Err(Errno::NOENT) => continue,
                // It then counts as an empty file, which is to say a damaged one.
                _ => 0,
            };
            entries.push(Entry { name, size });
        }
        Ok(entries)
    }

    fn remove(&self, guards: &[String], path: &str) -> io::Result<()> {
        self.forget_file(path);
        let (folder, name) = split(path);
        let folder = match self.open_folder(guards, folder, false) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return self.open_root(guards).map(drop);
            }
            opened => opened?,
        };
        let removed = match rustix::fs::unlinkat(&folder, name, AtFlags::empty()) {
            Err(Errno::ISDIR) => rustix::fs::unlinkat(&folder, name, AtFlags::REMOVEDIR).or(Ok(())),
            other => other,
        };
        match removed {
            Ok(()) if name == path => sync_folder(&folder),
            Ok(()) | Err(Errno::NOENT) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    fn capacity(&self) -> io::Result<Capacity> {
        let device = fs::metadata(&self.root)?.dev();
        let stat = rustix::fs::statvfs(&self.root)?;
        let bytes = |blocks: u64| match stat.f_blocks {
            0 => UNLIMITED_BYTES,
            _ => blocks.saturating_mul(stat.f_frsize).min(UNLIMITED_BYTES),
        };
        Ok(Capacity { device, total_bytes: bytes(stat.f_blocks), free_bytes: bytes(stat.f_bavail) })
    }

    fn forget(&self) {
        let closed = std::mem::take(&mut *self.open_files.lock());
        drop(closed);
    }

    fn uncache(&self, path: &str) {
        self.forget_file(path);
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
        let mut parents = made.iter().filter_map(|it| File::open(it.parent()?).ok());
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
}

struct Created {
    file: File,
    folder: OwnedFd,
    bytes: usize,
}

impl NewFile for Created {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.bytes += bytes.len();
        self.file.write_all(bytes)
    }

    fn sync(&mut self) -> io::Result<()> {
        self.file.sync_all()?;
        if self.bytes >= UNCACHED_BYTES {
            uncache(&self.file);
        }
        Ok(())
    }

    fn close(self: Box<Self>) -> io::Result<()> {
        // rclone takes the first close of an empty file for a shell's redirection, and would upload
        // it later, with no one to hear of a failure. A second close makes it upload at once.
        if self.bytes == 0 {
            close(self.file.try_clone()?)?;
        }
        close(self.file)?;
        sync_folder(&self.folder)
    }
}

/// It is only advice, which a file system may refuse.
fn uncache(file: &File) {
    let _ = rustix::fs::fadvise(file, 0, None, Advice::DontNeed);
}

/// Dropping the file would hide the result, which is where a failed upload shows.
fn close(file: File) -> io::Result<()> {
    // SAFETY: `into_raw_fd` gives up the descriptor, so this is its only close.
    match unsafe { libc::close(file.into_raw_fd()) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

fn names_in(folder: OwnedFd) -> io::Result<Vec<Entry>> {
    let mut entries = Vec::new();
    for entry in rustix::fs::Dir::new(folder)? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        if name == "." || name == ".." {
            continue;
        }
        if entries.len() == MAX_ENTRIES {
            return Err(io::Error::other(format!("a folder has over {MAX_ENTRIES} entries")));
        }
        entries.push(Entry { name, size: 0 });
    }
    entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
    Ok(entries)
}

fn sync_folder(folder: impl AsFd) -> io::Result<()> {
    match rustix::fs::fsync(folder) {
        Ok(()) | Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_changes_without_the_guard() {
        let root = tempfile::tempdir().unwrap();
        let directory = Directory::new(root.path().into());
        let guards = ["header".to_owned()];
        assert!(directory.create(&guards, "a/b").is_err());
        assert_eq!(directory.list("", false).unwrap(), []);

        fs::write(root.path().join("file"), b"abc").unwrap();
        assert!(directory.remove(&guards, "file").is_err());
        assert_eq!(directory.list("", true).unwrap(), [Entry { name: "file".into(), size: 3 }]);
    }

    #[test]
    fn each_size_that_is_looked_up_counts_as_progress() {
        let root = tempfile::tempdir().unwrap();
        (0..5).for_each(|index| fs::write(root.path().join(index.to_string()), b"").unwrap());
        let (directory, steps) = (Directory::new(root.path().into()), std::cell::Cell::new(0));
        let entries = directory.list_with_progress("", &|| steps.set(steps.get() + 1)).unwrap();
        assert_eq!((entries.len(), steps.get()), (5, 5));
    }

    #[test]
    fn links_on_a_node_lead_nowhere() {
        let (root, outside) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        fs::write(outside.path().join("file"), b"abc").unwrap();
        std::os::unix::fs::symlink(outside.path(), root.path().join("link")).unwrap();
        let directory = Directory::new(root.path().into());
        assert!(directory.create(&[], "link/new").is_err());
        assert!(directory.read("link/file", 0, &mut [0; 3]).is_err());
        assert!(directory.remove(&[], "link/file").is_err());
        assert_eq!(fs::read_dir(outside.path()).unwrap().count(), 1);
    }
}
