//! One connection to a server, and the requests on it. Nothing here is tried twice.

use std::io::ErrorKind;
use std::sync::Arc;

use futures_util::{StreamExt, future, stream};
use russh_sftp::client::error::Error;
use russh_sftp::client::{Config, RawSftpSession};
use russh_sftp::extensions::{self, Statvfs};
use russh_sftp::protocol::{FileAttributes, OpenFlags, StatusCode};
use tokio::runtime::Runtime;
use tokio::sync::watch;

use super::channel::Channel;
use super::process::Process;
use super::server::{self, Server};
use crate::node::backend::{Entry, ListingBound};
use crate::node::remote::retry::{Failure, Retryability};
use crate::node::remote::{self, pace};
use crate::node::transfer::{PIECE_BYTES, Transfer};

/// So many pieces of one file are on their way at once. Every server takes pieces of our size.
const WINDOW: usize = 128;
/// ssh notices a dead link itself. This ends the wait for a server whose disk hangs.
const REQUEST_SECONDS: u64 = 300;

pub struct Session {
    raw: RawSftpSession,
    reactor: &'static Runtime,
    pub can_sync: bool,
    can_tell_space: bool,
    window: usize,
    is_broken: watch::Receiver<bool>,
    _process: Process,
}

/// An open file or folder. Dropping it closes it, without waiting for the server.
pub struct Handle {
    session: Arc<Session>,
    id: Option<String>,
    /// With a window of one piece, two reads must not take turns either.
    reading: tokio::sync::Mutex<()>,
}

impl Session {
    pub fn connect(server: &Server) -> Result<Arc<Self>, Failure> {
        let reactor = remote::reactor()?;
        let (process, channel) = match Process::start(server.command()) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Err(server.not_installed()),
            started => started?,
        };
        channel.set_nonblocking(true)?;
        let _inside = reactor.enter();
        let (channel, is_broken) = Channel::new(tokio::net::UnixStream::from_std(channel)?);
        let config = Config { request_timeout_secs: REQUEST_SECONDS, ..Config::default() };
        let raw = RawSftpSession::new_with_config(channel, config);
        let Ok(version) = reactor
            .block_on(unless_broken(&is_broken, async { raw.init().await.map_err(failure) }))
        else {
            return Err(server.diagnose(&process.last_words()));
        };
        let has = |extension| version.extensions.contains_key(extension);
        let can_sync = has(extensions::FSYNC);
        let can_tell_space = has(extensions::STATVFS);
        // rclone is no round trip away, and takes pieces that overtake each other for jumps.
        let window = if server.is_rclone() { 1 } else { WINDOW };
        Ok(Arc::new(Self {
            raw,
            reactor,
            can_sync,
            can_tell_space,
            window,
            is_broken,
            _process: process,
        }))
    }

    /// Runs `work`, which makes requests on this session, until it ends or the connection does.
    pub fn run<T>(&self, work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
        self.reactor.block_on(unless_broken(&self.is_broken, work))
    }

    fn handle(self: &Arc<Self>, id: String) -> Handle {
        Handle { session: self.clone(), id: Some(id), reading: Default::default() }
    }

    pub async fn open(self: &Arc<Self>, path: &str) -> Result<Handle, Failure> {
        let opened = self.raw.open(path, OpenFlags::READ, FileAttributes::empty()).await;
        Ok(self.handle(opened.map_err(failure)?.handle))
    }

    pub async fn create(self: &Arc<Self>, path: &str) -> Result<Handle, Failure> {
        let flags = OpenFlags::WRITE | OpenFlags::CREATE | OpenFlags::EXCLUDE | OpenFlags::TRUNCATE;
        Ok(self.handle(self.raw.open(path, flags, mode(0o600)).await.map_err(failure)?.handle))
    }

    /// The size of a file, if the server tells it.
    pub async fn size(&self, path: &str) -> Result<Option<u64>, Failure> {
        Ok(self.raw.lstat(path).await.map_err(failure)?.attrs.size)
    }

    pub async fn make_folder(&self, path: &str) -> Result<(), Failure> {
        self.raw.mkdir(path, mode(0o700)).await.map(drop).map_err(failure)
    }

    pub async fn remove_file(&self, path: &str) -> Result<(), Failure> {
        self.raw.remove(path).await.map(drop).map_err(failure)
    }

    pub async fn remove_folder(&self, path: &str) -> Result<(), Failure> {
        self.raw.rmdir(path).await.map(drop).map_err(failure)
    }

    pub async fn is_folder(&self, path: &str) -> Result<bool, Failure> {
        Ok(self.raw.lstat(path).await.map_err(failure)?.attrs.file_type().is_dir())
    }

    /// Opens a folder so that it can be synced. Some servers and file systems cannot do that.
    pub async fn open_to_sync(self: &Arc<Self>, folder: &str) -> Result<Option<Handle>, Failure> {
        if !self.can_sync {
            return Ok(None);
        }
        match self.open(folder).await {
            Err(failure) if failure.retryability == Retryability::Final => Ok(None),
            opened => opened.map(Some),
        }
    }

    pub async fn sync_folder(self: &Arc<Self>, folder: &str) -> Result<(), Failure> {
        sync_open_folder(self.open_to_sync(folder).await?.as_ref()).await
    }

    pub async fn space(&self, path: &str) -> Result<Option<Statvfs>, Failure> {
        if !self.can_tell_space {
            return Ok(None);
        }
        match self.raw.statvfs(path).await.map_err(failure) {
            // rclone offers it, and then refuses.
            Err(failure)
                if failure.retryability == Retryability::Final
                    && failure.kind != ErrorKind::NotFound =>
            {
                Ok(None)
            }
            told => told.map(Some),
        }
    }

    /// Sorted by name.
    pub async fn list(
        self: &Arc<Self>,
        folder: &str,
        progress: &dyn Fn(),
    ) -> Result<Vec<Entry>, Failure> {
        let handle = self.handle(self.raw.opendir(folder).await.map_err(failure)?.handle);
        let mut entries = Vec::new();
        let mut bound = ListingBound::default();
        let mut has_ended = false;
        while !has_ended {
            // With two at once, a small folder and its end come in one round trip.
            for batch in future::join_all([(); 2].map(|()| self.raw.readdir(handle.id()))).await {
                let Some(batch) = unless_ended(batch)? else {
                    has_ended = true;
                    continue;
                };
                // Even a batch with nothing in it counts, so that no listing goes on for ever.
                bound.add(PIECE_BYTES / 8)?;
                for file in batch.files {
                    bound.add(file.filename.len())?;
                    entries.push(Entry { name: file.filename, size: file.attrs.size.unwrap_or(0) });
                }
            }
            progress();
        }
        entries.retain(|entry| entry.name != "." && entry.name != "..");
        entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        entries.dedup_by(|a, b| a.name == b.name);
        Ok(entries)
    }
}

impl Handle {
    fn id(&self) -> &str {
        self.id.as_deref().unwrap_or_default()
    }

    /// Returns when the server has confirmed every piece.
    pub async fn write(&self, transfer: &Transfer) -> Result<(), Failure> {
        let bytes = &transfer.bytes;
        // One after the other, so that all nodes get their turn under a limit.
        let paced = stream::iter(bytes.chunks(PIECE_BYTES).enumerate()).then(async |piece| {
            pace(transfer, piece.1.len()).await;
            piece
        });
        let send = |(index, piece): (usize, &[u8])| {
            self.session.raw.write(self.id(), (index * PIECE_BYTES) as u64, piece.to_vec())
        };
        let mut answers = std::pin::pin!(paced.map(send).buffered(self.session.window));
        while let Some(answer) = answers.next().await {
            answer.map_err(failure)?;
            transfer.note_progress();
        }
        Ok(())
    }

    /// Reads until `buffer` is full or the file ends, and returns the count.
    pub async fn read(
        &self,
        offset: u64,
        buffer: &mut [u8],
        progress: &dyn Fn(),
    ) -> Result<usize, Failure> {
        let _alone = if self.session.window == 1 { Some(self.reading.lock().await) } else { None };
        let pieces = stream::iter(buffer.chunks_mut(PIECE_BYTES).enumerate());
        let read = |(index, piece)| self.read_piece(offset + (index * PIECE_BYTES) as u64, piece);
        let mut answers = pieces.map(read).buffered(self.session.window);
        let mut filled = 0;
        while let Some(count) = answers.next().await.transpose()? {
            filled += count;
            progress();
            if count < PIECE_BYTES {
                break;
            }
        }
        Ok(filled)
    }

    async fn read_piece(&self, offset: u64, piece: &mut [u8]) -> Result<usize, Failure> {
        let mut filled = 0;
        while filled < piece.len() {
            let room = &mut piece[filled..];
            let asked = self.session.raw.read(self.id(), offset + filled as u64, room.len() as u32);
            let data = unless_ended(asked.await)?.map(|answer| answer.data).unwrap_or_default();
            let count = data.len().min(room.len());
            if count == 0 {
                break;
            }
            room[..count].copy_from_slice(&data[..count]);
            filled += count;
        }
        Ok(filled)
    }

    pub async fn sync(&self) -> Result<(), Failure> {
        self.session.raw.fsync(self.id()).await.map(drop).map_err(failure)
    }

    /// Waits for the answer, which is where a failed upload of rclone shows.
    pub async fn close(mut self) -> Result<(), Failure> {
        let id = self.id.take().unwrap_or_default();
        self.session.raw.close(id).await.map(drop).map_err(failure)
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        if let Some(id) = self.id.take() {
            let session = self.session.clone();
            self.session.reactor.spawn(async move { session.raw.close(id).await });
        }
    }
}

/// A file system that cannot sync folders says so with EINVAL or ENOSYS.
pub async fn sync_open_folder(folder: Option<&Handle>) -> Result<(), Failure> {
    let Some(folder) = folder else { return Ok(()) };
    match folder.sync().await {
        Err(failure) if failure.kind == ErrorKind::Unsupported => Ok(()),
        outcome => outcome,
    }
}

fn mode(permissions: u32) -> FileAttributes {
    FileAttributes { permissions: Some(permissions), ..FileAttributes::empty() }
}

fn unless_ended<T>(answer: Result<T, Error>) -> Result<Option<T>, Failure> {
    match answer {
        Err(Error::Status(status)) if status.status_code == StatusCode::Eof => Ok(None),
        answer => answer.map(Some).map_err(failure),
    }
}

async fn unless_broken<T>(
    is_broken: &watch::Receiver<bool>,
    work: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    let mut is_broken = is_broken.clone();
    let breaks = is_broken.wait_for(|is_broken| *is_broken);
    match future::select(std::pin::pin!(work), std::pin::pin!(breaks)).await {
        future::Either::Left((outcome, _)) => outcome,
        future::Either::Right(_) => Err(broken()),
    }
}

fn broken() -> Failure {
    Failure::new(Retryability::Unreachable, "the connection has broken. Check the network")
}

fn failure(error: Error) -> Failure {
    let Error::Status(status) = error else {
        return broken();
    };
    let words = server::quote(&status.error_message);
    match status.status_code {
        StatusCode::NoSuchFile => {
            Failure::of_kind(ErrorKind::NotFound, "no such file or directory")
        }
        StatusCode::PermissionDenied => Failure::of_kind(
            ErrorKind::PermissionDenied,
            "the server denies access. Check the path, and who owns it there",
        ),
        StatusCode::BadMessage | StatusCode::OpUnsupported => {
            Failure::of_kind(ErrorKind::Unsupported, format!("the server cannot do that ({words})"))
        }
        _ => Failure::new(
            Retryability::Final,
            format!("the server reports a failure ({words}). Check its settings and its space"),
        ),
    }
}
