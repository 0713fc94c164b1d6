//! How metadata scales: one large directory, many files, and many snapshots.
//!
//! `cargo bench --features internals --bench metadata` runs all three; name `directory`, `files` or
//! `snapshots` after `--` for one. Volumes have six nodes in the temporary folder and are filled
//! without a kernel. Mount time and memory are those of a real `secfs mount`.

#[path = "../tests/common/mod.rs"]
mod common;

use std::sync::Arc;
use std::time::Instant;

use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use secfs::internals::fs::{Content, Filesystem, InodeId, NewFile};
use secfs::internals::store::{EntropySource, Env, Options, Site};

use common::Volume;

const SIZES: [usize; 2] = [100_000, 1_000_000];
const FILES_PER_DIRECTORY: usize = 1000;
const SNAPSHOTS: usize = 1000;
const RUNS: usize = 3;

fn name(index: usize) -> Vec<u8> {
    format!("file-{index:07}.txt").into_bytes()
}

fn make(filesystem: &Filesystem, directory: InodeId, name: &[u8], content: Content<'_>) -> InodeId {
    let new = NewFile { content, permissions: 0o755, umask: 0, uid: 0, gid: 0 };
    filesystem.make(directory, Some(name), &new).unwrap().id
}

/// Runs `work` on a new volume, with the log's threads running as they do under a mount.
fn with_volume<T>(work: impl FnOnce(&Filesystem) -> T) -> (Volume, T) {
    let volume = Volume::new(6, "");
    let sites: Vec<_> = volume.nodes.iter().cloned().map(Site::directory).collect();
    let env = Env::system(&EntropySource::Generator).unwrap();
    let filesystem: Arc<_> = Filesystem::open(&env, &sites, &Options::default()).unwrap();
    let background = filesystem.store().spawn_background();
    let result = work(&filesystem);
    drop(background);
    filesystem.close().unwrap();
    (volume, result)
}

fn timed(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

/// The median of each figure over several runs.
fn medians<const N: usize>(mut run: impl FnMut() -> [f64; N]) -> [f64; N] {
    let runs: [_; RUNS] = std::array::from_fn(|_| run());
    std::array::from_fn(|figure| {
        let mut values = runs.map(|figures| figures[figure]);
        values.sort_by(f64::total_cmp);
        values[RUNS / 2]
    })
}

/// Nanoseconds an entry to create, to look up in random order, and to list with attributes.
fn directory_costs(entries: usize) -> [f64; 3] {
    let mut order: Vec<_> = (0..entries).collect();
    order.shuffle(&mut StdRng::seed_from_u64(0));
    let (_, seconds) = with_volume(|filesystem| {
        let create = timed(|| {
            for index in 0..entries {
                make(filesystem, InodeId::ROOT, &name(index), Content::File);
            }
        });
        filesystem.store().settle().unwrap();
        let look_up = timed(|| {
            for index in order {
                filesystem.lookup(InodeId::ROOT, &name(index)).unwrap();
            }
        });
        let list = timed(|| {
            let (mut cookie, mut listed) = (0, 0);
            while let batch @ [.., last] =
                &filesystem.read_dir(InodeId::ROOT, cookie, 200).unwrap()[..]
            {
                (cookie, listed) = (last.cookie, listed + batch.len());
            }
            assert_eq!(listed, entries);
        });
        [create, look_up, list]
    });
    seconds.map(|seconds| seconds * 1e9 / entries as f64)
}

fn directory() {
    let [small, large] = SIZES.map(|entries| medians(|| directory_costs(entries)));
    println!("One directory, ns an entry {:>10} {:>10}   ratio (at most 2)", SIZES[0], SIZES[1]);
    for (index, operation) in ["create", "look up", "list"].into_iter().enumerate() {
        let (small, large) = (small[index], large[index]);
        println!("  {operation:<24} {small:>10.0} {large:>10.0}   {:.2}", large / small);
    }
}

/// Seconds to mount, and the daemon's resident bytes afterwards, for files of 100 bytes and
/// snapshots with one of them changed after each.
fn mount_costs(files: usize, snapshots: usize) -> [f64; 2] {
    let (volume, ()) = with_volume(|filesystem| {
        let mut directory = InodeId::ROOT;
        let mut ids = Vec::new();
        for index in 0..files {
            if index % FILES_PER_DIRECTORY == 0 {
                directory = make(filesystem, InodeId::ROOT, &name(index), Content::Directory);
            }
            ids.push(make(filesystem, directory, &name(index), Content::File));
            filesystem.write(ids[index], 0, &[1; 100]).unwrap();
        }
        for index in 0..snapshots {
            filesystem.create_snapshot(&name(index)).unwrap();
            filesystem.write(ids[index * files / snapshots], 0, &[2; 150]).unwrap();
        }
    });
    medians(|| {
        let start = Instant::now();
        common::run(&mut volume.mount_command("")).succeeds();
        let seconds = start.elapsed().as_secs_f64();
        let mount = common::Mount::adopt(&volume.point, &volume.scratch.join("log"));
        let status = std::fs::read_to_string(format!("/proc/{}/status", mount.daemon)).unwrap();
        let resident = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
        let kibibytes: f64 = resident.trim_end_matches("kB").trim().parse().unwrap();
        mount.unmount();
        [seconds, kibibytes * 1024.0]
    })
}

fn files() {
    let [_, empty] = mount_costs(0, 0);
    println!(
        "Files      mount (at most 3 s)   memory   a file, over an empty volume (at most 300 B)"
    );
    for files in SIZES {
        let [seconds, bytes] = mount_costs(files, 0);
        let each = (bytes - empty) / files as f64;
        println!("  {files:<9} {seconds:>16.2} s {:>5.0} MB   {each:.0} B", bytes / 1e6);
    }
}

fn snapshots() {
    let [none, many] = [0, SNAPSHOTS].map(|snapshots| mount_costs(SIZES[0], snapshots));
    println!("Snapshots of {} files  {:>10} {SNAPSHOTS:>10}   ratio (under 2)", SIZES[0], 0);
    for (index, (figure, scale)) in
        [("mount, ms", 1e3), ("memory, MB", 1e-6)].into_iter().enumerate()
    {
        let (none, many) = (none[index] * scale, many[index] * scale);
        println!("  {figure:<24} {none:>10.0} {many:>10.0}   {:.2}", many / none);
    }
}

fn main() {
    let chosen: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let parts: [(&str, fn()); 3] =
        [("directory", directory), ("files", files), ("snapshots", snapshots)];
    for (name, part) in parts {
        if chosen.is_empty() || chosen.iter().any(|word| word == name) {
            part();
        }
    }
}
