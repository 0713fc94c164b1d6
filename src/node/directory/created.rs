//! A file that is being written in a real directory.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{IntoRawFd, OwnedFd};

use rustix::io::Errno;

use super::calls::{size_of_file, sync_folder, uncache};
use super::tally::SpaceChange;
use crate::node::backend::is_scarce;
use crate::node::transfer::{PIECE_BYTES, Transfer};

/// A new file this large leaves the system's cache once it is synced. The mount's own pages hold
/// its data already, and the next file is written faster into memory that has just been used.
const UNCACHED_BYTES: u64 = 1 << 20;

/// All but the open file, which is closed before the outcome is known.
pub struct Unfinished<'a> {
    folder: OwnedFd,
    name: &'a str,
    bytes: u64,
    /// On a remote file system, until the file has succeeded or failed.
    change: Option<SpaceChange>,
}

impl<'a> Unfinished<'a> {
    pub fn new(folder: OwnedFd, name: &'a str, change: Option<SpaceChange>) -> Self {
        Self { folder, name, bytes: 0, change }
    }

    /// Writes, syncs and closes the file, which is when cloud mounts upload it. Then syncs its folder.
    pub fn finish(mut self, file: File, transfer: &Transfer) -> io::Result<()> {
        self.write(&file, transfer).map_err(|error| self.fail(error))?;
        file.sync_all().map_err(|error| self.fail(error))?;
        if self.bytes >= UNCACHED_BYTES {
            uncache(&file);
        }
        // rclone takes the first close of an empty file for a shell's redirection, and would upload
        // it later, with no one to hear of a failure. A second close makes it upload at once.
        if self.bytes == 0 {
            close(file.try_clone()?).map_err(|error| self.fail(error))?;
        }
        close(file).map_err(|error| self.fail(error))?;
        if let Some(change) = self.change {
            change.succeed();
        }
        sync_folder(&self.folder)
    }

    fn write(&mut self, file: &File, transfer: &Transfer) -> io::Result<()> {
        let is_remote = self.change.is_some();
        if !is_remote || transfer.limit.is_none() {
            return self.append(file, &transfer.bytes);
        }
        for piece in transfer.bytes.chunks(PIECE_BYTES) {
            std::thread::sleep(transfer.delay_for(piece.len()));
            self.append(file, piece)?;
        }
        Ok(())
    }

    fn append(&mut self, mut file: &File, bytes: &[u8]) -> io::Result<()> {
        self.bytes += bytes.len() as u64;
        if let Some(change) = &mut self.change {
            change.grow_to(self.bytes);
        }
        file.write_all(bytes)
    }

    /// Counts what is left of the file, and returns the error to pass on. rclone and sshfs have no
    /// word for a full server, so their vague one becomes ENOSPC if room is scarce.
    fn fail(&mut self, error: io::Error) -> io::Error {
        let Some(change) = self.change.take() else { return error };
        let tally = change.tally.clone();
        let stored = size_of_file(&self.folder, self.name).unwrap_or(0);
        change.leave(stored);
        if !matches!(Errno::from_io_error(&error), Some(Errno::IO | Errno::PERM)) {
            return error;
        }
        match tally.report(&self.folder) {
            Ok(report) if is_scarce(report.free_bytes, self.bytes) => Errno::NOSPC.into(),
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
