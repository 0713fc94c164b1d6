//! How metadata scales: one large directory, many files, and many snapshots.
//!
//! `cargo bench --features internals --bench metadata` runs all parts; name `directory`, `tables`,
//! `files`, `snapshots` or `diff` after `--` for some. Volumes have six nodes in the temporary folder. Mount
//! time and memory are those of a real `secfs mount`, on a volume that was filled without a kernel.
//! The directory on a mount is measured once; other figures are medians of three.

#[path = "../tests/common/mod.rs"]
mod common;

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::time::Instant;

use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use secfs::internals::fs::{Filesystem, InodeId, NewContent, NewFile};
use secfs::internals::store::{EntropySource, Env, Options, Site};

use common::Volume;

const SIZES: [usize; 2] = [100_000, 1_000_000];
const FILES_PER_DIRECTORY: usize = 1000;
const SNAPSHOTS: usize = 1000;
const RUNS: usize = 3;

fn name(index: usize) -> Vec<u8> {
    format!("file-{index:07}.txt").into_bytes()
}

fn make(
    filesystem: &Filesystem,
    directory: InodeId,
    name: &[u8],
    content: NewContent<'_>,
) -> InodeId {
    let new = NewFile { content, permissions: 0o755, umask: 0, uid: 0, gid: 0 };
    filesystem.make(directory, Some(name), &new).unwrap().id
}

/// Runs `work` on a new volume, with the log's threads running as they do under a mount.
fn with_volume<T>(work: impl FnOnce(&Filesystem) -> T) -> (Volume, T) {
    let volume = Volume::new(6, "");
    let sites: Vec<_> = volume.nodes.iter().cloned().map(Site::directory).collect();
    let env = Env::system(&EntropySource::Generator).unwrap();
    let filesystem = Filesystem::open(&env, &sites, &Options::default()).unwrap();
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

fn shuffled(entries: usize) -> Vec<usize> {
    let mut order: Vec<_> = (0..entries).collect();
    order.shuffle(&mut StdRng::seed_from_u64(0));
    order
}

/// Seconds to create the entries, to look them up in random order, and to list them, each on a
/// fresh mount so that the kernel has nothing cached.
fn directory_on_a_mount(entries: usize) -> [f64; 3] {
    let volume = Volume::new(6, "");
    let path = |index| volume.point.join(OsStr::from_bytes(&name(index)));
    let order = shuffled(entries);
    let steps: [&dyn Fn(); 3] = [
        &|| (0..entries).for_each(|index| drop(File::create_new(path(index)).unwrap())),
        &|| {
            order
                .iter()
                .for_each(|index| assert_eq!(rustix::fs::stat(path(*index)).unwrap().st_nlink, 1))
        },
        &|| assert_eq!(volume.point.read_dir().unwrap().count(), entries),
    ];
    steps.map(|step| {
        let mount = volume.mount();
        let seconds = timed(step);
        mount.unmount();
        seconds
    })
}

/// The same without the kernel, where little but the processor's caches is left to see.
fn directory_in_process(entries: usize) -> [f64; 3] {
    let order = shuffled(entries);
    let (_, seconds) = with_volume(|filesystem| {
        let create = timed(|| {
            for index in 0..entries {
                make(filesystem, InodeId::ROOT, &name(index), NewContent::File);
            }
        });
        filesystem.store().settle().unwrap();
        let look_up = timed(|| {
            for index in order {
                filesystem.lookup(InodeId::ROOT, &name(index)).unwrap();
            }
        });
        let list = timed(|| {
            let mut cookie = 0;
            let mut listed = 0;
            while let batch @ [.., last] =
                &filesystem.read_dir(InodeId::ROOT, cookie, 200).unwrap()[..]
            {
                cookie = last.cookie;
                listed += batch.len();
            }
            assert_eq!(listed, entries);
        });
        [create, look_up, list]
    });
    seconds
}

fn directory(place: &str, measure: impl Fn(usize) -> [f64; 3]) {
    let [small, large] =
        SIZES.map(|entries| measure(entries).map(|all| all * 1e6 / entries as f64));
    println!("{place:<26} {:>10} {:>10}   ratio", SIZES[0], SIZES[1]);
    for (index, operation) in ["create", "look up", "list"].into_iter().enumerate() {
        let small = small[index];
        let large = large[index];
        println!(
            "  {operation:<8} µs an entry     {small:>10.2} {large:>10.2}   {:.2}",
            large / small
        );
    }
}

/// Makes files of 100 bytes.
fn fill(filesystem: &Filesystem, files: usize) -> Vec<InodeId> {
    let mut directory = InodeId::ROOT;
    let mut ids = Vec::new();
    for index in 0..files {
        if index % FILES_PER_DIRECTORY == 0 {
            directory = make(filesystem, InodeId::ROOT, &name(index), NewContent::Directory);
        }
        ids.push(make(filesystem, directory, &name(index), NewContent::File));
        filesystem.write(ids[index], 0, &[1; 100]).unwrap();
    }
    ids
}

/// Seconds to mount, and the daemon's resident bytes afterwards, for files of 100 bytes and
/// snapshots with one of them changed after each.
fn mount_costs(files: usize, snapshots: usize) -> [f64; 2] {
    let (volume, ()) = with_volume(|filesystem| {
        let ids = fill(filesystem, files);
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
    println!("Files      mount   memory   a file, over an empty volume");
    for files in SIZES {
        let [seconds, bytes] = mount_costs(files, 0);
        let each = (bytes - empty) / files as f64;
        println!("  {files:<9} {seconds:>4.2} s {:>5.0} MB   {each:.0} B", bytes / 1e6);
    }
}

fn snapshots() {
    let [none, many] = [0, SNAPSHOTS].map(|snapshots| mount_costs(SIZES[0], snapshots));
    println!("Snapshots of {} files  {:>10} {SNAPSHOTS:>10}   ratio", SIZES[0], 0);
    for (index, (figure, scale)) in
        [("mount, ms", 1e3), ("memory, MB", 1e-6)].into_iter().enumerate()
    {
        let none = none[index] * scale;
        let many = many[index] * scale;
        println!("  {figure:<24} {none:>10.0} {many:>10.0}   {:.2}", many / none);
    }
}

/// The whole commands, with ten files changed since the snapshot.
fn diff() {
    println!("Files      diff, not mounted   diff, mounted   diff -rq   rollback");
    for files in SIZES {
        let (volume, ()) = with_volume(|filesystem| {
            let ids = fill(filesystem, files);
            filesystem.create_snapshot(b"old").unwrap();
            ids.iter().step_by(files / 10).for_each(|id| filesystem.write(*id, 0, b"new").unwrap());
            filesystem.create_snapshot(b"new").unwrap();
        });
        let compare = || {
            let lines = || volume.run("snapshot diff old").succeeds().stdout.lines().count();
            medians(|| [timed(|| assert_eq!(lines(), 10))])[0]
        };
        let alone = compare();
        let mount = volume.mount();
        let mounted = compare();
        let mut walk = common::command("diff");
        walk.arg("-rq").arg(mount.join(".snapshots/old")).arg(&*mount);
        let walked = (files == SIZES[0]).then(|| timed(|| drop(common::run(&mut walk).exits(1))));
        let walked = walked.map_or(String::new(), |seconds| format!("{seconds:.1} s"));
        let roll_back =
            |name| drop(mount.run(&format!("snapshot rollback --yes {name}")).succeeds());
        let [rolled, _] = medians(|| ["old", "new"].map(|name| timed(|| roll_back(name))));
        mount.unmount();
        println!("  {files:<9} {alone:>14.3} s {mounted:>13.3} s {walked:>10} {rolled:>8.3} s");
    }
}

fn main() {
    let chosen: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let parts: [(&str, fn()); 5] = [
        ("directory", || directory("A directory on a mount", directory_on_a_mount)),
        ("tables", || {
            directory("A directory in process", |entries| medians(|| directory_in_process(entries)))
        }),
        ("files", files),
        ("snapshots", snapshots),
        ("diff", diff),
    ];
    for (name, part) in parts {
        if chosen.is_empty() || chosen.iter().any(|word| word == name) {
            part();
        }
    }
}
