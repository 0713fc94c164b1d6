//! A node's queues of work, and the counters of what passed through them.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};

use super::{Attempt, Backend, Entry, ReadSpeed, Requests, Site, Transfer, UploadLimit};
use crate::base::runtime::{Lane, Runtime};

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
    fn width(self) -> usize {
        match self {
            Work::Read => 6,
            Work::Write => 4,
            Work::Remove | Work::Survey => 1,
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub errors: u64,
    pub operations: u64,
    pub busy: Duration,
    pub requests: Requests,
}

pub struct Node {
    site: Site,
    runtime: Arc<dyn Runtime>,
    lanes: [Box<dyn Lane>; 4],
    backlogs: Arc<[Mutex<Backlog>; 4]>,
    counters: Mutex<Counters>,
    read_speed: Mutex<ReadSpeed>,
    rules: Rules,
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
    pub fn new(site: Site, runtime: Arc<dyn Runtime>, rules: Rules) -> Self {
        let lanes = Work::ALL.map(|work| runtime.lane(&site.path, work.width()));
        Self {
            site,
            runtime,
            lanes,
            backlogs: Arc::default(),
            counters: Mutex::default(),
            read_speed: Mutex::default(),
            rules,
        }
    }

    pub fn now(&self) -> Duration {
        self.runtime.now()
    }

    pub fn path(&self) -> &Path {
        &self.site.path
    }

    /// For use inside a job.
    pub fn backend(&self) -> &dyn Backend {
        &*self.site.backend
    }

    pub fn counters(&self) -> Counters {
        let counters = *self.counters.lock();
        Counters { requests: self.backend().requests().unwrap_or(counters.requests), ..counters }
    }

    pub fn read_speed(&self) -> MutexGuard<'_, ReadSpeed> {
        self.read_speed.lock()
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
        self.lanes[work as usize].submit(Box::new(move || {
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

    /// Stores a new file durably. After an error the file may exist, and must not be believed.
    pub fn put(&self, guards: &[String], path: &str, bytes: &Bytes) -> io::Result<()> {
        let backlogs = self.backlogs.clone();
        let runtime = self.runtime.clone();
        let progress = move || backlogs[Work::Write as usize].lock().last_progress = runtime.now();
        let limit = self.rules.upload_limit.clone();
        let transfer = Transfer { limit, on_progress: Some(Arc::new(progress)) };
        self.counters.lock().requests.writes += 1;
        self.measure(|| self.backend().put(guards, path, bytes, &transfer))?;
        self.counters.lock().written_bytes += bytes.len() as u64;
        Ok(())
    }

    pub fn overwrite(
        &self,
        guards: &[String],
        path: &str,
        at: u64,
        bytes: &[u8],
    ) -> io::Result<()> {
        self.counters.lock().requests.writes += 1;
        self.measure(|| self.backend().overwrite(guards, path, at, bytes))?;
        self.counters.lock().written_bytes += bytes.len() as u64;
        Ok(())
    }

    pub fn read(&self, path: &str, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let progress = || self.note_progress(Work::Read);
        self.counters.lock().requests.reads += 1;
        let count =
            self.measure(|| self.backend().read_with_progress(path, offset, buffer, &progress))?;
        self.counters.lock().read_bytes += count as u64;
        Ok(count)
    }

    /// The same for an object's file. Unlike a header, that comes from no cache of a backend, and
    /// so shows how fast the node is.
    pub fn read_object(&self, path: &str, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let start = self.runtime.now();
        let count = self.read(path, offset, buffer)?;
        let now = self.runtime.now();
        self.read_speed.lock().record(count as u64, now - start, now);
        Ok(count)
    }

    /// The one operation that may be called outside a job.
    pub fn read_without_waiting(&self, path: &str, offset: u64, buffer: &mut [u8]) -> Attempt<()> {
        let start = self.runtime.now();
        let attempt = self.backend().read_without_waiting(path, offset, buffer);
        if let Attempt::Done(()) = attempt {
            self.count_operation(self.runtime.now() - start, false);
            let mut counters = self.counters.lock();
            counters.requests.reads += 1;
            counters.read_bytes += buffer.len() as u64;
        }
        attempt
    }

    /// Only surveys ask for sizes.
    pub fn list(&self, folder: &str, sizes: bool) -> io::Result<Vec<Entry>> {
        self.counters.lock().requests.listings += 1;
        self.measure(|| match sizes {
            true => self.backend().list_with_progress(folder, &|| self.note_progress(Work::Survey)),
            false => self.backend().list(folder, false),
        })
    }

    pub fn guards(&self) -> io::Result<Vec<String>> {
        self.counters.lock().requests.listings += 1;
        self.measure(|| self.backend().guards())
    }

    /// During a hold the file stays, and a later survey finds it again.
    pub fn remove(&self, guards: &[String], path: &str) -> io::Result<()> {
        if self.rules.holds.load(Ordering::SeqCst) > 0 {
            return Ok(());
        }
        self.counters.lock().requests.removals += 1;
        self.measure(|| self.backend().remove(guards, path))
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
