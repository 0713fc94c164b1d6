//! Writes a listing under DEST.
//!
//! - Every call names one step from an open directory, and none follows a symbolic link. So
//!   nothing lands outside DEST, whatever links the volume or DEST hold.
//! - A file is made under a temporary name and renamed when it is whole. So a name that is there
//!   has the right contents, and `--overwrite` never trades a good file for part of one.
//! - Directories stay private and writable until the end. Those that were there are left as they are.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{self as system, AtFlags, FileType, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use super::attributes;
use super::cursor::{DIRECTORY, DirectoryCursor};
use super::listing::CopyListing;
use super::losses::{self, Problem};
use crate::base::path_tree::ROOT;
use crate::base::text;
use crate::cli::terminal::{ProgressMeter, count, progress};
use crate::volume::files::{self, Attributes, FileKind, Filesystem, InodeId, Losses};
use crate::volume::{Context, Error, Result};

const BUFFER_BYTES: usize = 4 << 20;
const PRIVATE: Mode = Mode::RUSR.union(Mode::WUSR);

#[derive(Debug, thiserror::Error)]
enum CopyError {
    #[error(transparent)]
    Read(#[from] files::Error),
    #[error("{0}")]
    Lost(String),
    #[error("cannot write it: {0}")]
    Write(#[from] io::Error),
    #[error("it exists, and was left as it is. --overwrite replaces it")]
    Exists,
    #[error("interrupted")]
    Interrupted,
}

impl From<Errno> for CopyError {
    fn from(error: Errno) -> Self {
        if error == Errno::EXIST { Self::Exists } else { Self::Write(error.into()) }
    }
}

#[derive(Default, serde::Serialize)]
pub struct ExtractReport {
    pub entries: u64,
    pub bytes: u64,
    /// The volume could not give these.
    pub unreadable: Vec<Problem>,
    /// DEST did not take these.
    pub unwritten: Vec<Problem>,
    /// These were copied, but without some attribute.
    pub incomplete: Vec<Problem>,
    /// Is there only if some of the volume's metadata is lost.
    #[serde(flatten)]
    pub losses: Option<losses::LossReport>,
}

struct Extractor<'a> {
    filesystem: &'a Filesystem,
    listing: &'a CopyListing,
    losses: Option<&'a Losses>,
    cursor: DirectoryCursor<'a>,
    /// Goes to the files that further names are linked to.
    link_cursor: DirectoryCursor<'a>,
    overwrite: bool,
    temporary: String,
    /// The directories that we made, and those that we could not.
    made: HashSet<usize>,
    failed: HashSet<usize>,
    /// The latest copy of each file that has several names.
    linked: HashMap<InodeId, usize>,
    buffer: Vec<u8>,
    progress: ProgressMeter,
    total_bytes: u64,
    outcome: ExtractReport,
}

pub(super) fn write(
    filesystem: &Filesystem,
    listing: &CopyListing,
    losses: Option<&Losses>,
    to: &Path,
    overwrite: bool,
) -> Result<ExtractReport> {
    progress::begin_change()?;
    let is_new = !to.exists();
    if let Some(above) = to.parent() {
        std::fs::create_dir_all(above).at("make", above)?;
    }
    rustix::process::umask(Mode::RWXG | Mode::RWXO);
    std::fs::create_dir_all(to).at("make", to)?;
    let files = listing.items.iter().filter(|one| one.kind == FileKind::File);
    let sizes: HashMap<_, _> = files.map(|file| (file.id, file.stored)).collect();
    let destination = File::open(to).at("open", to)?.into();
    let mut extractor = Extractor {
        filesystem,
        listing,
        losses,
        cursor: DirectoryCursor::new(&listing.paths, &destination),
        link_cursor: DirectoryCursor::new(&listing.paths, &destination),
        overwrite,
        temporary: format!(".secfs-partial-{:016x}", rand::random::<u64>()),
        made: is_new.then_some(ROOT).into_iter().collect(),
        failed: HashSet::new(),
        linked: HashMap::new(),
        buffer: vec![0; BUFFER_BYTES],
        progress: ProgressMeter::new("extracting"),
        total_bytes: sizes.into_values().fold(0, u64::saturating_add),
        outcome: ExtractReport::default(),
    };
    extractor.write_items();
    extractor.finish_directories();
    if extractor.progress.is_interrupted() {
        return Err(Error::interrupted_with(format_args!(
            "It has copied {} of {} to {}. The files that are there are whole, and the others are \
             missing. To finish, run it again with --overwrite",
            extractor.outcome.entries,
            count(listing.items.len() - 1, "item"),
            text::path(to)
        )));
    }
    system::syncfs(&destination).at("store the files in", to)?;
    let was_copied = |index| !extractor.failed.contains(&index);
    extractor.outcome.losses = losses.map(|it| losses::LossReport::new(it, listing, was_copied));
    Ok(extractor.outcome)
}

impl Extractor<'_> {
    fn write_items(&mut self) {
        let CopyListing { paths, items } = self.listing;
        let mut current: Option<(usize, OwnedFd)> = None;
        for (index, item) in items.iter().enumerate().skip(1) {
            if self.progress.is_interrupted() {
                return;
            }
            let above = paths.parent(index);
            if self.failed.contains(&above) {
                self.failed.insert(index);
                continue;
            }
            let parent = match current.take() {
                Some((open, directory)) if open == above => Ok(directory),
                _ => self.cursor.open(above).map_err(CopyError::from),
            };
            let written = parent.and_then(|parent| {
                let (_, parent) = current.insert((above, parent));
                match item.kind {
                    FileKind::Directory => self.make_directory(index, parent),
                    _ => self.place(index, parent),
                }
            });
            match written {
                Ok(()) => self.outcome.entries += 1,
                Err(failure) => self.give_up(index, &failure),
            }
        }
    }

    fn problem(&self, index: usize, error: impl ToString) -> Problem {
        Problem { path: text::path(&self.listing.path(index)), error: error.to_string() }
    }

    fn give_up(&mut self, index: usize, failure: &CopyError) {
        self.failed.insert(index);
        let problem = self.problem(index, failure);
        match failure {
            CopyError::Read(_) | CopyError::Lost(_) => self.outcome.unreadable.push(problem),
            _ => self.outcome.unwritten.push(problem),
        }
    }

    fn make_directory(&mut self, index: usize, parent: &OwnedFd) -> Result<(), CopyError> {
        let name = self.listing.paths.name(index);
        match system::statat(parent, name, AtFlags::SYMLINK_NOFOLLOW) {
            Ok(there) if FileType::from_raw_mode(there.st_mode).is_dir() => return Ok(()),
            Ok(_) if self.overwrite => system::unlinkat(parent, name, AtFlags::empty())?,
            _ => {}
        }
        system::mkdirat(parent, name, Mode::RWXU)?;
        self.made.insert(index);
        Ok(())
    }

    fn place(&mut self, index: usize, parent: &OwnedFd) -> Result<(), CopyError> {
        let (name, attributes) = (self.listing.paths.name(index), &self.listing.items[index]);
        if let Some(reason) = self.losses.and_then(|it| losses::refusal(it, self.listing, index)) {
            return Err(CopyError::Lost(reason));
        }
        if !self.overwrite && system::statat(parent, name, AtFlags::SYMLINK_NOFOLLOW).is_ok() {
            return Err(CopyError::Exists);
        }
        let placed = self.make_temporary(index, parent).and_then(|()| {
            let flags = if self.overwrite { RenameFlags::empty() } else { RenameFlags::NOREPLACE };
            match system::renameat_with(parent, &self.temporary, parent, name, flags) {
                // NFS and others lack the flag. There, the look above has to do.
                Err(Errno::INVAL) => Ok(system::renameat(parent, &self.temporary, parent, name)?),
                renamed => Ok(renamed?),
            }
        });
        if placed.is_err() {
            let _ = system::unlinkat(parent, &self.temporary, AtFlags::empty());
        } else if attributes.links > 1 {
            self.linked.insert(attributes.id, index);
        }
        placed
    }

    fn make_temporary(&mut self, index: usize, parent: &OwnedFd) -> Result<(), CopyError> {
        let original = &self.listing.items[index];
        let name = self.temporary.clone();
        if let Some(&copy) = self.linked.get(&original.id) {
            let paths = &self.listing.paths;
            let directory = self.link_cursor.open(paths.parent(copy))?;
            match system::linkat(directory, paths.name(copy), parent, &name, AtFlags::empty()) {
                Ok(()) => return Ok(()),
                Err(error) => {
                    let problem = self.problem(index, format!("copied, not linked: {error}"));
                    self.outcome.incomplete.push(problem);
                }
            }
        }
        let special = |kind| system::mknodat(parent, &name, kind, PRIVATE, original.device.into());
        match original.kind {
            FileKind::File => {
                let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
                self.copy(original, &system::openat(parent, &name, flags, PRIVATE)?.into())?;
            }
            FileKind::Symlink => {
                system::symlinkat(self.filesystem.read_link(original.id)?, parent, &name)?;
            }
            FileKind::Fifo => special(FileType::Fifo)?,
            FileKind::Socket => special(FileType::Socket)?,
            FileKind::CharacterDevice => special(FileType::CharacterDevice)?,
            FileKind::BlockDevice => special(FileType::BlockDevice)?,
            FileKind::Directory => return Err(files::Error::IsDirectory.into()),
        }
        self.restore(index, parent, name.as_bytes());
        Ok(())
    }

    fn copy(&mut self, original: &Attributes, file: &File) -> Result<(), CopyError> {
        let mut offset = 0;
        while let Some(start) = self.filesystem.seek_data(original.id, offset)? {
            let end = self.filesystem.seek_hole(original.id, start)?.unwrap_or(original.size);
            offset = start;
            loop {
                if self.progress.is_interrupted() {
                    return Err(CopyError::Interrupted);
                }
                let wanted = end.saturating_sub(offset).min(BUFFER_BYTES as u64) as usize;
                let length =
                    self.filesystem.read(original.id, offset, &mut self.buffer[..wanted])?;
                if length == 0 {
                    return Err(files::Error::Inconsistent.into());
                }
                file.write_all_at(&self.buffer[..length], offset)?;
                offset += length as u64;
                self.outcome.bytes += length as u64;
                self.progress.show(self.outcome.bytes, self.total_bytes);
                if offset >= end {
                    break;
                }
            }
        }
        Ok(file.set_len(original.size)?)
    }

    fn restore(&mut self, index: usize, directory: &OwnedFd, name: &[u8]) {
        let original = &self.listing.items[index];
        for problem in attributes::restore(self.filesystem, original, directory.as_fd(), name) {
            self.outcome.incomplete.push(self.problem(index, problem));
        }
    }

    /// The deepest first, since a directory's mode may shut us out of it.
    fn finish_directories(&mut self) {
        for index in self.listing.directories().rev() {
            if !self.made.contains(&index) {
                continue;
            }
            // The cursor stays above, since it could not climb out of such a directory.
            let paths = &self.listing.paths;
            let name = if index == ROOT { b"." } else { paths.name(index) };
            let open = |above| Ok(system::openat(above, name, DIRECTORY, Mode::empty())?);
            match self.cursor.open(paths.parent(index)).and_then(open) {
                Ok(directory) => self.restore(index, &directory, b"."),
                Err(error) => self.give_up(index, &error.into()),
            }
        }
    }
}
