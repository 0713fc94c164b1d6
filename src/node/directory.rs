//! A backend on a real directory.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::{AsFd, IntoRawFd, OwnedFd};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{Advice, AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::open_files::{OpenFile, OpenFiles};
use super::{Backend, Capacity, Entry, NewFile};

/// Far more than we put in a folder; it bounds what a listing can make us allocate.
const MAX_ENTRIES: usize = 200_000;
/// For a file system that reports no size, as some cloud mounts do.
const UNLIMITED_BYTES: u64 = 1 << 50;
/// Beyond this many, folders are forgotten and synced once more.
const MAX_DURABLE_FOLDERS: usize = 64;
/// A new file this large leaves the system's cache once it is synced. The mount's own pages hold
/// its data already, and the next file is written faster into memory that has just been used.
const UNCACHED_BYTES: usize = 1 << 20;

pub struct Directory {
    root: PathBuf,
    open_files: OpenFiles,
    /// The folders whose names we have synced. One that is merely there may have been made by
    /// another thread just now, or by a process that was killed, and could vanish with all it holds.
    durable_folders: Mutex<HashSet<String>>,
}

impl Directory {
    pub fn new(root: PathBuf) -> Self {
        Self { root, open_files: OpenFiles::new(), durable_folders: Mutex::default() }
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
    fn open_folder(&self, guards: &[String], folder: &str) -> io::Result<OwnedFd> {
        parts(folder)
            .try_fold(self.open_root(guards)?, |parent, part| Ok(open_part(&parent, part)?))
    }

    /// Like `open_folder`, but every part is there afterwards, and stays through a loss of power.
    fn make_folder(&self, guards: &[String], folder: &str) -> io::Result<OwnedFd> {
        let (mut parent, mut path) = (self.open_root(guards)?, String::new());
        for part in parts(folder) {
            path.extend(["/", part]);
            let opened = match open_part(&parent, part) {
                Err(Errno::NOENT) => {
                    self.durable_folders.lock().remove(&path);
                    match rustix::fs::mkdirat(&parent, part, Mode::from(0o777)) {
                        Ok(()) | Err(Errno::EXIST) => open_part(&parent, part)?,
                        Err(error) => return Err(error.into()),
                    }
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
        let folder = self.open_folder(&[], folder)?;
        let file = File::from(rustix::fs::openat(folder, name, flags, Mode::empty())?);
        Ok(self.open_files.keep(path, file))
    }
}

impl Backend for Directory {
    fn create(&self, guards: &[String], path: &str) -> io::Result<Box<dyn NewFile>> {
        let (folder, name) = split(path);
        let folder = self.make_folder(guards, folder)?;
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
                    self.open_files.close(path);
                    return Err(error);
                }
            }
        }
        Ok(filled)
    }

    fn read_without_waiting(&self, path: &str, offset: u64, buffer: &mut [u8]) -> bool {
        self.open_files.get(path).is_some_and(|open| open.read_without_waiting(offset, buffer))
    }

    fn list(&self, folder: &str, sizes: bool) -> io::Result<Vec<Entry>> {
        if sizes {
            return self.list_with_progress(folder, &|| {});
        }
        names_in(self.open_folder(&[], folder)?)
    }

    fn list_with_progress(&self, folder: &str, progress: &dyn Fn()) -> io::Result<Vec<Entry>> {
        let folder = self.open_folder(&[], folder)?;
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
        self.open_files.close(path);
        let (folder, name) = split(path);
        let folder = match self.open_folder(guards, folder) {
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
        let kind = rustix::fs::statfs(&self.root)?.f_type;
        let remote = [libc::FUSE_SUPER_MAGIC, libc::NFS_SUPER_MAGIC].contains(&kind);
        let (total_bytes, free_bytes) = (bytes(stat.f_blocks), bytes(stat.f_bavail));
        Ok(Capacity { device, total_bytes, free_bytes, remote })
    }

    fn forget(&self) {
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

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use super::*;

    thread_local! {
        /// The inode numbers of the folders that this thread has synced.
        pub static SYNCED: RefCell<Vec<u64>> = RefCell::default();
    }

    #[test]
    fn every_folder_above_a_new_file_is_synced_once_whoever_made_it() {
        let root = tempfile::tempdir().unwrap();
        let directory = Directory::new(root.path().into());
        let assert_syncs = |path: &str, folders: &[&str]| {
            directory.create(&[], path).unwrap().close().unwrap();
            let inode = |folder| fs::metadata(root.path().join(folder)).unwrap().ino();
            assert_eq!(SYNCED.take(), folders.iter().map(inode).collect::<Vec<_>>(), "{path}");
        };
        fs::create_dir_all(root.path().join("a/b")).unwrap();
        assert_syncs("a/b/first", &["", "a", "a/b"]);
        assert_syncs("a/b/second", &["a/b"]);

        fs::remove_dir_all(root.path().join("a/b")).unwrap();
        assert_syncs("a/b/made-again", &["a", "a/b"]);
        directory.forget();
        assert_syncs("a/b/other-disk", &["", "a", "a/b"]);
    }

    #[test]
    fn the_name_of_a_root_is_synced_whoever_made_it() {
        let top = tempfile::tempdir().unwrap();
        let directory = Directory::new(top.path().join("a/b"));
        let inode = |folder| fs::metadata(top.path().join(folder)).unwrap().ino();
        directory.make_root().unwrap();
        assert_eq!(SYNCED.take(), [inode("a"), inode("")]);
        directory.make_root().unwrap();
        assert_eq!(SYNCED.take(), [inode("a")]);
    }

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
