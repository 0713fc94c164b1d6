//! What is timed. Each workload finds the files that those before it in its group left.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::LazyLock;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::MIB;
use crate::common::{random_bytes, run};
use crate::contender::tool;

pub const BIG_BYTES: u64 = 512 * MIB;
const RANDOM_OPERATIONS: usize = 10_000;

pub struct Workload {
    pub name: &'static str,
    /// Takes the mount and the tar archive of the tree.
    pub run: fn(&Path, &Path),
}

pub const GROUPS: [&[Workload]; 3] = [
    &[
        Workload {
            name: "write 512 MiB, fsync",
            run: |mount, _| write_file(&mount.join("big"), BIG_BYTES),
        },
        Workload { name: "read it", run: |mount, _| read_file(&mount.join("big"), BIG_BYTES) },
        Workload { name: "10,000 random 4 KiB reads", run: random_reads },
        Workload { name: "10,000 random 4 KiB writes, fsync", run: random_writes },
    ],
    &[
        Workload {
            name: "untar /usr/include",
            run: |mount, archive| drop(run(tool(mount, "tar", "xf").arg(archive)).succeeds()),
        },
        Workload { name: "ls -lR of it", run: |mount, _| quietly(mount, "ls", "-lR include") },
        Workload {
            name: "read all of it",
            run: |mount, _| quietly(mount, "find", "include -type f -exec cat {} +"),
        },
        Workload { name: "rm -rf of it", run: |mount, _| quietly(mount, "rm", "-rf include") },
    ],
    &[Workload { name: "200 SQLite commits", run: sqlite }],
];

static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| random_bytes(1, MIB as usize));

pub fn archive(folder: &Path) -> PathBuf {
    run(&mut tool(folder, "tar", "cf tree.tar -C /usr include")).succeeds();
    folder.join("tree.tar")
}

pub fn write_file(path: &Path, bytes: u64) {
    let mut file = File::create(path).unwrap();
    (0..bytes / MIB).for_each(|_| file.write_all(&PATTERN).unwrap());
    file.sync_all().unwrap();
}

pub fn read_file(path: &Path, bytes: u64) {
    let mut file = File::open(path).unwrap();
    let mut buffer = vec![0; MIB as usize];
    (0..bytes / MIB).for_each(|_| file.read_exact(&mut buffer).unwrap());
    assert!(buffer == *PATTERN, "what was read is not what was written");
}

fn random_offsets(seed: u64) -> impl Iterator<Item = u64> {
    let mut random = StdRng::seed_from_u64(seed);
    (0..RANDOM_OPERATIONS).map(move |_| random.random_range(0..BIG_BYTES / 4096) * 4096)
}

fn random_reads(mount: &Path, _: &Path) {
    let file = File::open(mount.join("big")).unwrap();
    let mut block = [0; 4096];
    for offset in random_offsets(1) {
        file.read_exact_at(&mut block, offset).unwrap();
        assert!(block == PATTERN[(offset % MIB) as usize..][..4096]);
    }
}

fn random_writes(mount: &Path, _: &Path) {
    let file = File::options().write(true).open(mount.join("big")).unwrap();
    random_offsets(2).for_each(|offset| file.write_all_at(&PATTERN[..4096], offset).unwrap());
    file.sync_all().unwrap();
}

fn quietly(mount: &Path, program: &str, words: &str) {
    run(tool(mount, program, words).stdout(Stdio::null())).succeeds();
}

fn sqlite(mount: &Path, _: &Path) {
    let inserts: String =
        (0..200).map(|row| format!("insert into t values ({row}, randomblob(100));")).collect();
    let script = format!("create table t (a, b); {inserts} select count(*) from t;");
    run(tool(mount, "sqlite3", "database").arg(script)).succeeds().prints("200");
}

/// Writes back what earlier work left dirty, and empties the page cache if we may.
pub fn chill() {
    rustix::fs::sync();
    let _ = fs::write("/proc/sys/vm/drop_caches", "1");
}

/// A virtual machine may hand idle memory back to its host, and then waits for each page at its next
/// use. Whoever ran first, or stored most, would pay for that. So memory is used and freed beforehand.
pub fn wake_memory() {
    std::hint::black_box(vec![1_u8; 4 << 30]);
}
