//! A node's queues of work, and its files by their paths. `objects.rs` adds its objects by their ids.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::backend::{Attempt, Backend, Capacity, Entry, Requests, Setup};
use super::journal::state::JournalState;
use super::names;
use super::profile::{Profile, ReadSpeed};
use super::remote::retry::Failure;
use super::site::Site;
use super::transfer::{Transfer, UploadLimit};
use crate::base::{JobQueue, Runtime};

/// Each kind has its own threads, so a long write never holds up a read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    Read,
    Write,
    Remove,
    /// Looking at the node as a whole. These jobs run one at a time.
    Survey,
}

impl Work {
    const ALL: [Work; 4] = [Work::Read, Work::Write, Work::Remove, Work::Survey];

    /// Their sum is the most threads that a hung node can hold.
    fn width(self, profile: Profile) -> usize {
        match self {
            Work::Read => profile.reads_at_once,
            Work::Write => 4,
            Work::Remove | Work::Survey => 1,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Counters {
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub errors: u64,
    pub operations: u64,
    pub busy: Duration,
    pub requests: Requests,
}

pub struct Node {
    pub path: PathBuf,
    backend: Arc<dyn Backend>,
    pub(super) runtime: Arc<dyn Runtime>,
    queues: [Box<dyn JobQueue>; 4],
    backlogs: Arc<[Mutex<Backlog>; 4]>,
    counters: Mutex<Counters>,
    read_speed: Mutex<ReadSpeed>,
    rules: Rules,
    pub(super) journal: Mutex<JournalState>,
}

/// What holds for all nodes of a volume together.
#[derive(Clone, Default)]
pub struct Rules {
    /// While this is above zero, nothing is removed.
    pub holds: Arc<AtomicUsize>,
    pub upload_limit: Option<Arc<UploadLimit>>,
}

#[derive(Default)]
struct Backlog {
    next_ticket: u64,
    submitted: BTreeMap<u64, Duration>,
    last_progress: Duration,
}

impl Node {
    pub fn new(Site { path, backend }: Site, runtime: Arc<dyn Runtime>, rules: Rules) -> Arc<Self> {
        let queues = Work::ALL.map(|work| runtime.queue(&path, work.width(backend.profile())));
        Arc::new(Self {
            path,
            backend,
            runtime,
            queues,
            backlogs: Arc::default(),
            counters: Mutex::default(),
            read_speed: Mutex::default(),
            rules,
            journal: Mutex::default(),
        })
    }

    pub fn now(&self) -> Duration {
        self.runtime.now()
    }

    pub fn counters(&self) -> Counters {
        let counters = *self.counters.lock();
        Counters { requests: self.backend.requests().unwrap_or(counters.requests), ..counters }
    }

    pub fn profile(&self) -> Profile {
        let profile = self.backend.profile();
        self.read_speed.lock().usual(profile)
    }

    /// Its profile by the best of its recent reads.
    pub fn profile_at_best(&self) -> Profile {
        let (profile, now) = (self.backend.profile(), self.now());
        self.read_speed.lock().best(profile, now)
    }

    pub fn count_errors(&self, count: u64) {
        self.counters.lock().errors += count;
    }

    pub fn forget_errors(&self) {
        self.counters.lock().errors = 0;
    }

    /// Runs `job`, and then `then` with its result once the job no longer counts as unfinished.
    pub fn submit<T>(
        &self,
        work: Work,
        job: impl FnOnce() -> T + Send + 'static,
        then: impl FnOnce(T) + Send + 'static,
    ) {
        let backlogs = self.backlogs.clone();
        let runtime = self.runtime.clone();
        let mut backlog = self.backlogs[work as usize].lock();
        let ticket = backlog.next_ticket;
        backlog.next_ticket += 1;
        backlog.submitted.insert(ticket, runtime.now());
        drop(backlog);
        self.queues[work as usize].submit(Box::new(move || {
            let result = job();
            let mut backlog = backlogs[work as usize].lock();
            backlog.submitted.remove(&ticket);
            backlog.last_progress = runtime.now();
            drop(backlog);
            then(result);
        }));
    }

    /// A job of many steps calls this after each, so that it is not taken for hung.
    pub fn note_progress(&self, work: Work) {
        self.backlogs[work as usize].lock().last_progress = self.runtime.now();
    }

    /// How long work of this kind has waited with no sign of progress, if any is unfinished.
    pub fn stalled_for(&self, work: Work) -> Option<Duration> {
        let backlog = self.backlogs[work as usize].lock();
        let since = *backlog.submitted.first_key_value()?.1.max(&backlog.last_progress);
        Some(self.runtime.now().saturating_sub(since))
    }
}

/// What a job does with its files.
impl Node {
    /// Stores a new file durably. After an error the file may exist, and must not be believed.
    pub fn put(&self, guards: &[String], path: &str, bytes: &Bytes) -> io::Result<()> {
        let backlogs = self.backlogs.clone();
        let runtime = self.runtime.clone();
        let progress = move || backlogs[Work::Write as usize].lock().last_progress = runtime.now();
        let limit = self.rules.upload_limit.clone();
        let transfer =
            Transfer { bytes: bytes.clone(), limit, on_progress: Some(Arc::new(progress)) };
        self.counters.lock().requests.writes += 1;
        self.measure(|| self.backend.put(guards, path, &transfer))?;
        self.counters.lock().written_bytes += bytes.len() as u64;
        Ok(())
    }

    /// The same, but if that fails it tries to leave nothing behind.
    pub fn put_or_delete(&self, guards: &[String], path: &str, bytes: &Bytes) -> io::Result<()> {
        self.put(guards, path, bytes).inspect_err(|error| {
            if error.kind() != io::ErrorKind::AlreadyExists {
                let _ = self.delete(guards, path);
            }
        })
    }

    pub(super) fn overwrite(
        &self,
        guards: &[String],
        path: &str,
        at: u64,
        bytes: &[u8],
    ) -> io::Result<()> {
        self.counters.lock().requests.writes += 1;
        self.measure(|| self.backend.overwrite(guards, path, at, bytes))?;
        self.counters.lock().written_bytes += bytes.len() as u64;
        Ok(())
    }

    pub fn read(&self, path: &str, at: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let progress = || self.note_progress(Work::Read);
        self.counters.lock().requests.reads += 1;
        let count = self.measure(|| self.backend.read(path, at, buffer, &progress))?;
        self.counters.lock().read_bytes += count as u64;
        Ok(count)
    }

    /// The same for a file that comes from no cache of a backend, and so shows how fast the node is.
    pub(super) fn read_timed(&self, path: &str, at: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let start = self.now();
        let count = self.read(path, at, buffer)?;
        let now = self.now();
        self.read_speed.lock().record(count as u64, now - start, now);
        Ok(count)
    }

    pub(super) fn try_read(&self, path: &str, at: u64, buffer: &mut [u8]) -> Attempt<()> {
        let start = self.now();
        let attempt = self.backend.try_read(path, at, buffer);
        if let Attempt::Done(()) = attempt {
            self.count_operation(self.now() - start, false);
            let mut counters = self.counters.lock();
            counters.requests.reads += 1;
            counters.read_bytes += buffer.len() as u64;
        }
        attempt
    }

    /// The names in the directory itself.
    pub fn list_root(&self) -> io::Result<Vec<String>> {
        let entries = self.measure_listing(|| self.backend.list("", false, &|| {}))?;
        Ok(entries.into_iter().map(|entry| entry.name).collect())
    }

    /// For a survey. A folder that has just gone, or a file under a folder's name, holds nothing.
    pub fn list(&self, folder: &str, sizes: bool) -> io::Result<Vec<Entry>> {
        let progress = || self.note_progress(Work::Survey);
        progress();
        let entries = self.measure_listing(|| self.backend.list(folder, sizes, &progress));
        entries.or_else(|error| match error.kind() {
            io::ErrorKind::NotFound if self.is_still_there() => Ok(Vec::new()),
            io::ErrorKind::NotADirectory => Ok(Vec::new()),
            _ => Err(error),
        })
    }

    /// Tells a file that is missing from a disk that has dropped, which gives the same error. Only
    /// the first proves that the node lacks something.
    pub fn is_still_there(&self) -> bool {
        self.list_root().is_ok_and(|names| names.iter().any(|name| names::is_header(name)))
    }

    /// The names of its fences and headers, as they are now.
    pub fn fences(&self) -> io::Result<Vec<String>> {
        self.measure_listing(|| self.backend.fences())
    }

    /// During a hold the file stays, and a later survey finds it again.
    pub fn delete(&self, guards: &[String], path: &str) -> io::Result<()> {
        if self.rules.holds.load(Ordering::SeqCst) > 0 {
            return Ok(());
        }
        self.counters.lock().requests.removals += 1;
        self.measure(|| self.backend.delete(guards, path))
    }

    pub fn capacity(&self) -> io::Result<Capacity> {
        self.backend.capacity()
    }

    /// A look for a header that wakes no disk, and makes a request to a server only if `may_ask`.
    pub fn seems_there(&self, header: &str, may_ask: bool) -> bool {
        self.backend.seems_there(header, may_ask)
    }

    /// Closes its files and forgets its listings, so that it is next seen as it is.
    pub fn forget(&self) {
        self.backend.forget();
    }

    /// Makes the next read of this file come from the medium.
    pub fn uncache(&self, path: &str) {
        self.backend.uncache(path);
    }

    pub fn setup(&self) -> &dyn Setup {
        &*self.backend
    }

    fn measure_listing<T>(&self, list: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        self.counters.lock().requests.listings += 1;
        self.measure(list)
    }

    fn measure<T>(&self, operation: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let start = self.runtime.now();
        let outcome = operation();
        // Being full is no fault of the node.
        let failed = outcome.as_ref().is_err_and(|error| !is_full(error));
        self.count_operation(self.runtime.now() - start, failed);
        outcome
    }

    fn count_operation(&self, took: Duration, failed: bool) {
        let mut counters = self.counters.lock();
        counters.operations += 1;
        counters.busy += took;
        counters.errors += u64::from(failed);
    }
}

pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// Whether a read failed because this user or a server would not have it, which is no damage.
pub fn is_refusal(error: &io::Error) -> bool {
    let is_of_server = error.get_ref().is_some_and(|cause| cause.is::<Failure>());
    error.kind() == io::ErrorKind::PermissionDenied
        || (is_of_server && error.kind() != io::ErrorKind::NotFound)
}
