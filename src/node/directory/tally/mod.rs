//! Our own count of the free space on a remote file system, whose reports may be minutes old.
//! All nodes on one file system share it.

mod count;

use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;

use crate::node::backend::UNKNOWN_BYTES;
use crate::node::system::mounts::Mount;
use count::Count;

/// A file is taken to fill whole blocks of this size.
const BLOCK_BYTES: u64 = 4096;
/// No file of ours is near this size. It keeps a made-up one from overflowing the count.
const MAX_FILE_BYTES: u64 = 1 << 32;
/// How long rclone repeats a report, unless it was told otherwise.
const RCLONE_REPORT_LIFETIME: Duration = Duration::from_secs(5 * 60);

static TALLIES: Mutex<BTreeMap<u64, Arc<Tally>>> = Mutex::new(BTreeMap::new());

pub struct Tally {
    count: Mutex<Count>,
    /// Held while the server is asked, so that its answers are heard in order.
    asking: Mutex<()>,
    /// How old a report may be. It is zero where none is known to outlast a process.
    lifetime: Duration,
    began: Instant,
}

/// What a file system says of itself.
pub struct Report {
    pub total_bytes: u64,
    pub free_bytes: u64,
}

impl Report {
    pub fn of(folder: impl AsFd) -> io::Result<Self> {
        let stat = rustix::fs::fstatvfs(folder)?;
        let bytes = |blocks: u64| match stat.f_blocks {
            0 => UNKNOWN_BYTES,
            _ => blocks.saturating_mul(stat.f_frsize).min(UNKNOWN_BYTES),
        };
        Ok(Self { total_bytes: bytes(stat.f_blocks), free_bytes: bytes(stat.f_bavail) })
    }
}

impl Tally {
    pub fn of(mount: &Mount) -> Arc<Self> {
        let is_rclone = mount.file_system == "fuse.rclone";
        let new = || Self {
            count: Mutex::default(),
            asking: Mutex::default(),
            lifetime: if is_rclone { RCLONE_REPORT_LIFETIME } else { Duration::ZERO },
            began: Instant::now(),
        };
        TALLIES.lock().entry(mount.space()).or_insert_with(|| Arc::new(new())).clone()
    }

    /// Asks the file system that holds `folder`, and corrects its answer.
    pub fn report(&self, folder: impl AsFd) -> io::Result<Report> {
        let _asking = self.asking.lock();
        let before = self.count.lock().begin_asking();
        let Report { total_bytes, free_bytes } = Report::of(folder)?;
        let mut count = self.count.lock();
        if self.began.elapsed() >= self.lifetime {
            count.release_inherited();
        }
        count.hear(free_bytes as i64, before);
        Ok(Report { total_bytes, free_bytes: count.free().min(total_bytes.max(free_bytes)) })
    }

    /// Counts a file that an earlier process wrote, if the report may be older than the file.
    /// Says whether it did.
    pub fn inherit(&self, size: u64, modified_seconds: i64) -> bool {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let oldest_report = now.saturating_sub(self.lifetime).as_secs() as i64;
        let counts = self.began.elapsed() < self.lifetime && modified_seconds >= oldest_report;
        if counts {
            self.count.lock().inherit(footprint(size));
        }
        counts
    }

    pub fn begin_write(self: &Arc<Self>) -> SpaceChange {
        SpaceChange { tally: self.clone(), expected: 0, actual: 0 }
    }

    pub fn begin_removal(self: &Arc<Self>, size: u64) -> SpaceChange {
        let expected = -footprint(size);
        self.count.lock().begin(expected);
        SpaceChange { tally: self.clone(), expected, actual: 0 }
    }
}

/// A file that is being written or removed. Merely dropping it says that nothing came of that.
pub struct SpaceChange {
    pub tally: Arc<Tally>,
    expected: i64,
    actual: i64,
}

impl SpaceChange {
    pub fn grow_to(&mut self, size: u64) {
        let more = footprint(size) - self.expected;
        self.tally.count.lock().begin(more);
        self.expected += more;
    }

    pub fn succeed(mut self) {
        self.actual = self.expected;
    }

    /// A write failed, and left a file of this size.
    pub fn leave(mut self, size: u64) {
        self.actual = footprint(size);
    }
}

impl Drop for SpaceChange {
    fn drop(&mut self) {
        self.tally.count.lock().end(self.expected, self.actual);
    }
}

fn footprint(size: u64) -> i64 {
    size.min(MAX_FILE_BYTES).next_multiple_of(BLOCK_BYTES) as i64
}
