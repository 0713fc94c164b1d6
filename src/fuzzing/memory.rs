//! Nodes in memory, and a runtime that does each job at once.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;

use crate::node::{Backend, Bell, Capacity, Entry, Job, Lane, NewFile, Runtime, Site};
use crate::shares::{self, Entropy, RandomStream};
use crate::store::Env;

pub type Files = BTreeMap<String, Vec<u8>>;

#[derive(Clone, Default)]
pub struct Memory(pub Arc<Mutex<Files>>);

#[derive(Default)]
struct Immediate {
    milliseconds: AtomicU64,
    counter: AtomicU64,
}

/// Processes with different numbers draw different ids.
pub fn env(process: u64) -> Env {
    let runtime = Arc::new(Immediate { counter: (process << 32).into(), ..Immediate::default() });
    Env { runtime: runtime.clone(), entropy: runtime }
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

    fn lane(&self, _site: &Path, _width: usize) -> Box<dyn Lane> {
        Box::new(Self::default())
    }

    fn wait(&self, bell: &Bell, until: Duration) -> bool {
        let has_rung = bell.listen(Some(Duration::ZERO));
        if !has_rung {
            self.milliseconds.fetch_max(until.as_millis() as u64 + 1, Relaxed);
        }
        has_rung
    }
}

impl Lane for Immediate {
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

impl Backend for Memory {
    fn create(&self, _guards: &[String], path: &str) -> io::Result<Box<dyn NewFile>> {
        Ok(Box::new((self.clone(), path.to_owned())))
    }

    fn read(&self, path: &str, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let files = self.0.lock();
        let rest = files.get(path).ok_or(ErrorKind::NotFound)?.get(offset as usize..);
        io::Read::read(&mut rest.unwrap_or_default(), buffer)
    }

    fn list(&self, folder: &str, _sizes: bool) -> io::Result<Vec<Entry>> {
        let entry = |(path, bytes): (&String, &Vec<u8>)| {
            let name = path.strip_prefix(folder)?.trim_start_matches('/').split('/').next()?;
            Some(Entry { name: name.into(), size: bytes.len() as u64 })
        };
        let mut entries: Vec<Entry> = self.0.lock().iter().filter_map(entry).collect();
        entries.dedup_by(|a, b| a.name == b.name);
        Ok(entries)
    }

    fn remove(&self, _guards: &[String], path: &str) -> io::Result<()> {
        self.0.lock().remove(path);
        Ok(())
    }

    fn capacity(&self) -> io::Result<Capacity> {
        Ok(Capacity { device: 0, total_bytes: 1 << 40, free_bytes: 1 << 40, remote: false })
    }
}

impl NewFile for (Memory, String) {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.0.lock().insert(self.1.clone(), bytes.into());
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn close(self: Box<Self>) -> io::Result<()> {
        Ok(())
    }
}
