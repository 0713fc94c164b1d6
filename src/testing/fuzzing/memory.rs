//! Nodes in memory, and a runtime that does each job at once.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;

use crate::base::runtime::{Bell, Job, JobQueue, Runtime};
use crate::node::hooks::{Backend, Setup, Shortcuts, Transfer};
use crate::node::{Capacity, Entry, Profile, Site};
use crate::shares::{self, Entropy, RandomStream};
use crate::store::Env;
use crate::testing::disk::{Disk, File};

pub type Files = BTreeMap<String, Vec<u8>>;

/// A disk that never fails.
#[derive(Clone, Default)]
pub struct Memory(Arc<Mutex<Disk>>);

impl Memory {
    pub fn holding(files: Files) -> Self {
        let memory = Self::default();
        memory.set_files(files);
        memory
    }

    pub fn files(&self) -> Files {
        let disk = self.0.lock();
        disk.files.iter().map(|(path, file)| (path.clone(), file.bytes.to_vec())).collect()
    }

    pub fn set_files(&self, files: Files) {
        let mut disk = Disk::default();
        for (path, bytes) in files {
            disk.insert(&path, File { bytes: Arc::new(bytes), ..File::default() });
        }
        *self.0.lock() = disk;
    }
}

#[derive(Default)]
pub struct Immediate {
    milliseconds: AtomicU64,
    counter: AtomicU64,
}

/// Processes with different numbers draw different ids.
pub fn env(process: u64) -> Env {
    let runtime = Arc::new(Immediate { counter: (process << 32).into(), ..Immediate::default() });
    Env {
        runtime: runtime.clone(),
        entropy: runtime,
        keychain: crate::testing::passphrase::keychain(),
    }
}

pub fn sites(nodes: &[Memory]) -> Vec<Site> {
    let site = |(index, node): (usize, &Memory)| Site {
        path: format!("/{index}").into(),
        backend: Arc::new(node.clone()),
    };
    nodes.iter().enumerate().map(site).collect()
}

impl Runtime for Immediate {
    fn now(&self) -> Duration {
        Duration::from_millis(self.milliseconds.load(Relaxed))
    }

    fn wall(&self) -> SystemTime {
        UNIX_EPOCH + self.now()
    }

    fn random(&self) -> u64 {
        self.counter.fetch_add(1, Relaxed).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }

    fn queue(&self, _site: &Path, _width: usize) -> Box<dyn JobQueue> {
        Box::new(Self::default())
    }

    fn wait(&self, bell: &Bell, until: Duration) -> bool {
        let has_rung = bell.listen(Duration::ZERO);
        if !has_rung {
            self.milliseconds.fetch_max(until.as_millis() as u64 + 1, Relaxed);
        }
        has_rung
    }
}

impl JobQueue for Immediate {
    fn submit(&self, job: Job) {
        job();
    }
}

impl Entropy for Immediate {
    fn stream(&self) -> Result<RandomStream<'_>, shares::Error> {
        Ok(Box::new(|bytes| {
            bytes.fill((self.random() >> 56) as u8);
            Ok(())
        }))
    }
}

impl Shortcuts for Memory {}
impl Setup for Memory {}

impl Backend for Memory {
    fn put(&self, _: &[String], path: &str, transfer: &Transfer) -> io::Result<()> {
        let mut disk = self.0.lock();
        disk.create(path)?;
        disk.write(path, Arc::new(transfer.bytes.to_vec()));
        disk.sync(path);
        disk.sync_folder_of(path);
        Ok(())
    }

    fn read(&self, path: &str, offset: u64, buffer: &mut [u8], _: &dyn Fn()) -> io::Result<usize> {
        self.0.lock().read(path, offset, buffer)
    }

    fn list(&self, folder: &str, _sizes: bool, _: &dyn Fn()) -> io::Result<Vec<Entry>> {
        Ok(self.0.lock().list(folder).ok_or(ErrorKind::NotFound)?)
    }

    fn delete(&self, _guards: &[String], path: &str) -> io::Result<()> {
        self.0.lock().remove(path);
        Ok(())
    }

    fn capacity(&self) -> io::Result<Capacity> {
        Ok(Capacity { device: 0, total_bytes: 1 << 40, free_bytes: 1 << 40 })
    }

    fn profile(&self) -> Profile {
        Profile::DISK
    }
}
