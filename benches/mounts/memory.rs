//! What a daemon holds: at its busiest, and once it has been idle for a while.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{scope, sleep};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::MIB;
use crate::common::Mount;
use crate::contender::volume;
use crate::scenarios::memory;
use crate::workloads::{BIG_BYTES, read_file, write_file};

const PROGRAMS: usize = 16;
const FILES: usize = 1_000_000;

/// In MiB, without the program's own pages.
fn held(mount: &Mount) -> f64 {
    memory(mount.daemon, "RssAnon")
}

fn held_when_idle(mount: &Mount) -> f64 {
    let written = || mount.status()["nodes"][0]["written_bytes"].clone();
    let mut before = None;
    while before.replace(written()) != before {
        sleep(Duration::from_secs(6));
    }
    held(mount)
}

pub fn run(place: &Path) {
    println!(
        "\n| --memory, MiB | most held by {PROGRAMS} programs that write and read, MiB | then idle |\n|--:|--:|--:|"
    );
    for mebibytes in [16, 64, 256] {
        let volume = volume(place);
        let mount = volume.mount_with(&format!("--memory {mebibytes}M"));
        let peak = peak_under_load(&mount);
        println!("| {mebibytes} | {peak:.0} | {:.0} |", held_when_idle(&mount));
        mount.unmount();
    }
    after_overwrites(place);
    after_many_files(place);
}

fn peak_under_load(mount: &Mount) -> f64 {
    let is_done = AtomicBool::new(false);
    let work = |index: usize| {
        let path = mount.join(index.to_string());
        for _ in 0..2 {
            write_file(&path, 32 * MIB);
            let file = File::open(&path).unwrap();
            rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
            read_file(&path, 32 * MIB);
        }
    };
    scope(|outer| {
        let watcher = outer.spawn(|| {
            let mut peak = 0.0_f64;
            while !is_done.load(Ordering::Relaxed) {
                peak = peak.max(held(mount));
                sleep(Duration::from_millis(5));
            }
            peak
        });
        scope(|inner| (0..PROGRAMS).for_each(|index| drop(inner.spawn(move || work(index)))));
        is_done.store(true, Ordering::Relaxed);
        watcher.join().unwrap()
    })
}

fn after_overwrites(place: &Path) {
    let volume = volume(place);
    let mount = volume.mount();
    write_file(&mount.join("big"), BIG_BYTES);
    let before = held_when_idle(&mount);
    let file = File::options().write(true).open(mount.join("big")).unwrap();
    let blocks = BIG_BYTES / 4096;
    let mut random = StdRng::seed_from_u64(1);
    for _ in 0..blocks {
        file.write_all_at(&[1; 4096], random.random_range(0..blocks) * 4096).unwrap();
    }
    drop(file);
    let each = (held_when_idle(&mount) - before) * MIB as f64 / blocks as f64;
    println!("\nIdle after {blocks} random overwrites of 4 KiB: {each:.0} more bytes for each");
    mount.unmount();
}

fn after_many_files(place: &Path) {
    let volume = volume(place);
    let mount = volume.mount();
    for index in 0..FILES {
        let folder = mount.join((index / 1000).to_string());
        if index % 1000 == 0 {
            fs::create_dir(&folder).unwrap();
        }
        fs::write(folder.join(format!("file-{index:07}.txt")), [1; 100]).unwrap();
    }
    let idle = held_when_idle(&mount);
    mount.unmount();
    let mount = volume.mount();
    println!(
        "Idle after making {FILES} files: {idle:.0} MiB. Mounted again: {:.0} MiB",
        held_when_idle(&mount)
    );
    mount.unmount();
}
