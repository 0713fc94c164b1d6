//! A file that is being written in a real directory.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{IntoRawFd, OwnedFd};

use rustix::io::Errno;

use super::calls::{size_of_file, sync_folder, uncache};
use super::tally::SpaceChange;
use crate::node::transfer::{PIECE_BYTES, Transfer};

/// A new file this large leaves the system's cache once it is synced. The mount's own pages hold
/// its data already, and the next file is written faster into memory that has just been used.
const UNCACHED_BYTES: u64 = 1 << 20;
/// A remote with less free space than this is as good as full.
const SCARCE_BYTES: u64 = 256 << 10;

pub struct Created {
    file: File,
    unfinished: Unfinished,
}

/// All but the open file, which is closed before the outcome is known.
struct Unfinished {
    folder: OwnedFd,
    name: String,
    bytes: u64,
    /// On a remote file system, until the file has succeeded or failed.
    change: Option<SpaceChange>,
}

impl Created {
    pub fn new(file: File, folder: OwnedFd, name: &str, change: Option<SpaceChange>) -> Self {
        Self { file, unfinished: Unfinished { folder, name: name.into(), bytes: 0, change } }
    }

    pub fn write(&mut self, bytes: &[u8], transfer: &Transfer) -> io::Result<()> {
        let is_remote = self.unfinished.change.is_some();
        if !is_remote || transfer.limit.is_none() {
            return self.append(bytes);
        }
        for piece in bytes.chunks(PIECE_BYTES) {
            std::thread::sleep(transfer.delay_for(piece.len()));
            self.append(piece)?;
        }
        Ok(())
    }

    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.unfinished.bytes += bytes.len() as u64;
        if let Some(change) = &mut self.unfinished.change {
            change.grow_to(self.unfinished.bytes);
        }
        self.file.write_all(bytes).map_err(|error| self.unfinished.fail(error))
    }

    pub fn sync(&mut self) -> io::Result<()> {
        self.file.sync_all().map_err(|error| self.unfinished.fail(error))?;
        if self.unfinished.bytes >= UNCACHED_BYTES {
            uncache(&self.file);
        }
        Ok(())
    }

    /// Closes the file, which is when cloud mounts upload it, and syncs its folder.
    pub fn close(self) -> io::Result<()> {
        let Self { file, mut unfinished } = self;
        // rclone takes the first close of an empty file for a shell's redirection, and would upload
        // it later, with no one to hear of a failure. A second close makes it upload at once.
        if unfinished.bytes == 0 {
            close(file.try_clone()?).map_err(|error| unfinished.fail(error))?;
        }
        close(file).map_err(|error| unfinished.fail(error))?;
        if let Some(change) = unfinished.change.take() {
            change.succeed();
        }
        sync_folder(&unfinished.folder)
    }
}

impl Unfinished {
    /// Counts what is left of the file, and returns the error to pass on. rclone and sshfs have no
    /// word for a full server, so their vague one becomes ENOSPC if room is scarce.
    fn fail(&mut self, error: io::Error) -> io::Error {
        let Some(change) = self.change.take() else { return error };
        let tally = change.tally();
        let stored = size_of_file(&self.folder, &self.name).unwrap_or(0);
        change.leave(stored);
        if !matches!(Errno::from_io_error(&error), Some(Errno::IO | Errno::PERM)) {
            return error;
        }
        // Uploads that failed beside this one have given back what they had taken.
        let scarce = 2 * self.bytes + SCARCE_BYTES;
        match tally.report(&self.folder) {
            Ok(report) if report.free_bytes <= scarce => Errno::NOSPC.into(),
            _ => error,
        }
    }
}

/// Dropping the file would hide the result, which is where a failed upload shows.
fn close(file: File) -> io::Result<()> {
    // SAFETY: `into_raw_fd` gives up the descriptor, so this is its only close.
    match unsafe { libc::close(file.into_raw_fd()) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
