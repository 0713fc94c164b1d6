//! A backend on a server of SFTP: one behind the system's `ssh`, or `rclone serve sftp`.

mod channel;
mod link;
mod process;
mod server;
mod session;

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future;
use parking_lot::Mutex;

use super::backend::{
    Backend, Capacity, Entry, Review, Setup, Shortcuts, UNKNOWN_BYTES, device, is_scarce,
};
use super::names::is_removal_synced;
use super::profile::Profile;
use super::remote::retry::{Failure, Retryability};
use super::transfer::Transfer;
use link::{Connection, ServerLink};
pub use server::Server;
use session::Handle;

/// While there is plenty of room, the server is asked for it only this often.
const CAPACITY_LIFETIME: Duration = Duration::from_secs(60);
const PLENTY_BYTES: u64 = 1 << 30;
const LARGE_BYTES: usize = 256 << 10;

pub struct Sftp {
    link: ServerLink,
    /// rclone uploads a file when it is closed, and answers little else meanwhile. So each large
    /// one has an rclone to itself. These are those that are idle.
    upload_links: Mutex<Vec<ServerLink>>,
    /// What the server last told and when, less what we have stored since.
    capacity: Mutex<Option<(Instant, Capacity)>>,
}

impl Sftp {
    pub fn new(server: Server) -> Self {
        Self {
            link: ServerLink::new(server.into()),
            upload_links: Mutex::default(),
            capacity: Mutex::default(),
        }
    }

    fn path(&self, relative: &str) -> String {
        let root = &self.link.server.root;
        match relative {
            "" => root.clone(),
            _ => format!("{}/{relative}", root.trim_end_matches('/')),
        }
    }

    async fn check(&self, connection: &Connection, guards: &[String]) -> Result<(), Failure> {
        let look = async |guard: &String| connection.session.size(&self.path(guard)).await;
        future::try_join_all(guards.iter().map(look)).await.map(drop)
    }

    /// Makes every part of `folder`, so that it stays through a loss of power.
    async fn make_folder(&self, connection: &Connection, folder: &str) -> Result<(), Failure> {
        if folder.is_empty() || connection.durable_folders.lock().get(folder).is_some() {
            return Ok(());
        }
        let mut path = self.path("");
        for part in folder.split('/') {
            let parent = path.clone();
            path = format!("{}/{part}", parent.trim_end_matches('/'));
            // If it is still missing after a refusal, making the file will say so.
            ignore_refusal(connection.session.make_folder(&path).await)?;
            connection.session.sync_folder(&parent).await?;
        }
        connection.durable_folders.lock().put(folder.into(), ());
        Ok(())
    }

    async fn store(
        &self,
        connection: &Connection,
        path: &str,
        transfer: &Transfer,
    ) -> Result<(), Failure> {
        let session = &connection.session;
        let folder = path.rsplit_once('/').map_or("", |(folder, _)| folder);
        self.make_folder(connection, folder).await?;
        let (file, folder) = future::join(
            session.create(&self.path(path)),
            session.open_to_sync(&self.path(folder)),
        )
        .await;
        let file = file.inspect_err(|_| connection.durable_folders.lock().clear())?;
        if let Err(failure) = file.write(transfer).await {
            // rclone would otherwise finish the upload after the caller has removed the file.
            let _ = file.close().await;
            return Err(failure);
        }
        if !session.can_sync {
            return file.close().await;
        }
        future::try_join(file.sync(), session::sync_open_folder(folder?.as_ref())).await.map(drop)
    }

    /// A file that is known to reach `end`, or else one that is opened anew. Also gives its size.
    async fn open(
        &self,
        connection: &Connection,
        path: &str,
        end: u64,
    ) -> Result<(Arc<Handle>, u64), Failure> {
        let known = connection.open_files.lock().get(path).cloned();
        if let Some(known) = known.filter(|(_, size)| *size >= end) {
            return Ok(known);
        }
        let (session, full) = (&connection.session, self.path(path));
        let (file, size) = future::join(session.open(&full), session.size(&full)).await;
        let opened = (Arc::new(file?), size?.unwrap_or(u64::MAX));
        connection.open_files.lock().put(path.into(), opened.clone());
        Ok(opened)
    }

    fn measure(&self) -> io::Result<Capacity> {
        let capacity = self.measure_at(&self.path(""))?;
        *self.capacity.lock() = Some((Instant::now(), capacity));
        Ok(capacity)
    }

    fn measure_at(&self, folder: &str) -> io::Result<Capacity> {
        let told = self.link.ask(async |it| it.session.space(folder).await)?;
        let provider = self.link.server.provider();
        Ok(match told.filter(|told| told.blocks > 0) {
            Some(told) => {
                let bytes = |blocks: u64| blocks.saturating_mul(told.fragment_size).min(1 << 60);
                Capacity {
                    device: device((provider, told.fs_id)),
                    total_bytes: bytes(told.blocks),
                    free_bytes: bytes(told.blocks_avail),
                }
            }
            None => Capacity {
                device: device(provider),
                total_bytes: UNKNOWN_BYTES,
                free_bytes: UNKNOWN_BYTES,
            },
        })
    }
}

/// Only a broken connection is passed on.
fn ignore_refusal(outcome: Result<(), Failure>) -> Result<(), Failure> {
    outcome.or_else(
        |failure| if failure.retryability == Retryability::Final { Ok(()) } else { Err(failure) },
    )
}

impl Backend for Sftp {
    fn put(&self, guards: &[String], path: &str, transfer: &Transfer) -> io::Result<()> {
        let (bytes, mut has_begun) = (&transfer.bytes, false);
        let own_link = (self.link.server.is_rclone() && bytes.len() >= LARGE_BYTES)
            .then(|| self.upload_links.lock().pop().unwrap_or_else(|| self.link.another()));
        let outcome = own_link.as_ref().unwrap_or(&self.link).ask(async |connection| {
            self.check(connection, guards).await?;
            if std::mem::replace(&mut has_begun, true) {
                // What a broken connection has left must not be synced again and believed.
                ignore_refusal(connection.session.remove_file(&self.path(path)).await)?;
            }
            self.store(connection, path, transfer).await
        });
        self.upload_links.lock().extend(own_link);
        if let Some((_, known)) = &mut *self.capacity.lock() {
            known.free_bytes = known.free_bytes.saturating_sub(bytes.len() as u64);
        }
        // SFTP has no word for a full disk.
        let lacks_room = |it: Capacity| is_scarce(it.free_bytes, bytes.len() as u64);
        let is_full = || self.link.current().is_some() && self.measure().is_ok_and(lacks_room);
        match outcome {
            Err(error) if error.kind() == ErrorKind::Other && is_full() => {
                Err(ErrorKind::StorageFull.into())
            }
            outcome => outcome,
        }
    }

    fn read(&self, path: &str, at: u64, out: &mut [u8], progress: &dyn Fn()) -> io::Result<usize> {
        self.link.ask(async |connection| {
            let (file, size) = self.open(connection, path, at + out.len() as u64).await?;
            let count = size.saturating_sub(at).min(out.len() as u64) as usize;
            let outcome = file.read(at, &mut out[..count], progress).await;
            outcome.inspect_err(|_| drop(connection.open_files.lock().pop(path)))
        })
    }

    fn list(&self, folder: &str, _sizes: bool, progress: &dyn Fn()) -> io::Result<Vec<Entry>> {
        self.link.ask(async |it| it.session.list(&self.path(folder), progress).await)
    }

    fn delete(&self, guards: &[String], path: &str) -> io::Result<()> {
        let full = self.path(path);
        self.link.ask(async |connection| {
            let session = &connection.session;
            connection.open_files.lock().pop(path);
            self.check(connection, guards).await?;
            match session.remove_file(&full).await {
                Ok(()) => {}
                Err(failure) if failure.kind == ErrorKind::NotFound => return Ok(()),
                Err(failure) => match session.is_folder(&full).await {
                    Ok(true) => {
                        connection.durable_folders.lock().clear();
                        ignore_refusal(session.remove_folder(&full).await)?;
                    }
                    Err(other) if other.kind == ErrorKind::NotFound => return Ok(()),
                    Ok(false) | Err(_) => return Err(failure),
                },
            }
            if is_removal_synced(path) {
                session.sync_folder(&self.path("")).await?;
            }
            Ok(())
        })
    }

    fn capacity(&self) -> io::Result<Capacity> {
        let known = *self.capacity.lock();
        match known {
            Some((at, known))
                if at.elapsed() < CAPACITY_LIFETIME && known.free_bytes > PLENTY_BYTES =>
            {
                Ok(known)
            }
            _ => self.measure(),
        }
    }

    fn profile(&self) -> Profile {
        if self.link.server.is_rclone() { Profile::GATEWAY } else { Profile::SERVER }
    }
}

impl Shortcuts for Sftp {
    fn seems_there(&self, name: &str, may_ask: bool) -> bool {
        !may_ask || self.link.ask(async |it| self.check(it, &[name.into()]).await).is_ok()
    }

    fn forget(&self) {
        self.upload_links.lock().clear();
        if let Some(connection) = self.link.current() {
            connection.open_files.lock().clear();
        }
    }
}

impl Setup for Sftp {
    fn make_root(&self) -> io::Result<Vec<PathBuf>> {
        let root = Path::new(&self.link.server.root);
        let mut folders: Vec<&str> = root.ancestors().filter_map(Path::to_str).collect();
        folders.retain(|folder| !folder.is_empty());
        folders.reverse();
        let mut made = Vec::new();
        let outcome = self.link.ask(async |Connection { session, .. }| {
            for pair in folders.windows(2) {
                let (parent, folder) = (pair[0], pair[1]);
                match session.size(folder).await {
                    Err(failure) if failure.kind == ErrorKind::NotFound => {
                        session.make_folder(folder).await?;
                        made.insert(0, PathBuf::from(folder));
                        session.sync_folder(parent).await?;
                    }
                    // A server may hide the folders above the one that it grants.
                    outcome => ignore_refusal(outcome.map(drop))?,
                }
            }
            Ok(())
        });
        outcome.inspect_err(|_| self.unmake_root(&made))?;
        Ok(made)
    }

    fn unmake_root(&self, made: &[PathBuf]) {
        for folder in made.iter().filter_map(|folder| folder.to_str()) {
            let _ = self.link.ask(async |it| it.session.remove_folder(folder).await);
        }
    }

    fn resolve(&self) -> Option<PathBuf> {
        Some(self.link.server.place())
    }

    fn review(&self) -> Option<Review> {
        let server = &self.link.server;
        let mut risks = Vec::new();
        if !server.is_rclone()
            && self.link.ask(async |it| Ok(it.session.can_sync)).ok() == Some(false)
        {
            risks.push(
                "its server cannot sync files, so a power cut there can take what fsync has \
                 acknowledged. Use a server that can, such as OpenSSH 6.5 or later",
            );
        }
        Some(Review { provider: server.provider(), risks })
    }

    fn capacity_above(&self) -> Option<Capacity> {
        let folders = Path::new(&self.link.server.root).ancestors().filter_map(Path::to_str);
        let mut answers = folders.map(|it| self.measure_at(if it.is_empty() { "." } else { it }));
        answers.find(|it| !it.as_ref().is_err_and(|it| it.kind() == ErrorKind::NotFound))?.ok()
    }
}
