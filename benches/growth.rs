//! What upkeep, commits, `status` and mounting cost as a volume gets more objects.
//!
//! The objects have one block each, so that a tmpfs holds as many as three terabytes would take.
//! There are three nodes, and no kernel in between. Times are medians.

#[path = "../tests/common/mod.rs"]
mod common;

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use secfs::internals::fs::{Filesystem, InodeId, NewContent, NewFile};
use secfs::internals::store::{EntropySource, Env, Options, Site, StagingPolicy};

use common::{Scratch, Volume, files_under};

const SIZES: [u64; 2] = [20_000, 200_000];
const OBJECT_BYTES: u64 = 4096;
const SAMPLES: usize = 101;
const FIGURES: [&str; 5] = [
    "listings of a node before a mount is usable",
    "a step of healing, µs",
    "status, µs",
    "a commit, µs",
    "a step of cleaning, µs",
];

/// With the options of a mount.
fn open(volume: &Volume) -> Arc<Filesystem> {
    let sites: Vec<_> = volume.nodes.iter().cloned().map(Site::directory).collect();
    let env = Env::system(&EntropySource::Generator).unwrap();
    let staging = Some(StagingPolicy::default());
    let options =
        Options { object_bytes: OBJECT_BYTES, lists_later: true, staging, ..Options::default() };
    Filesystem::open(&env, &sites, &options).unwrap()
}

fn median_microseconds(mut work: impl FnMut()) -> f64 {
    let mut time = |_| {
        let start = Instant::now();
        work();
        start.elapsed()
    };
    let mut times: Vec<_> = (0..SAMPLES).map(&mut time).collect();
    times.sort_unstable();
    times[SAMPLES / 2].as_secs_f64() * 1e6
}

fn fill(volume: &Volume, objects: u64) -> InodeId {
    let filesystem = open(volume);
    let background = filesystem.store().spawn_background();
    let new = NewFile { content: NewContent::File, permissions: 0o600, umask: 0, uid: 0, gid: 0 };
    let file = filesystem.make(InodeId::ROOT, Some(b"file"), &new).unwrap().id;
    for index in 0..objects {
        filesystem.write(file, index * OBJECT_BYTES, &[1; OBJECT_BYTES as usize]).unwrap();
    }
    drop(background);
    filesystem.store().settle().unwrap();
    filesystem.close().unwrap();
    file
}

fn measure(objects: u64) -> [f64; FIGURES.len()] {
    let scratch = Scratch::in_folder(Path::new("/dev/shm"));
    let nodes = (0..3).map(|index| scratch.join(format!("node{index}"))).collect();
    let volume = Volume::on(scratch, nodes, "");
    let file = fill(&volume, objects);
    let mut data: Vec<_> =
        files_under(&volume.nodes[2]).into_iter().map(|(path, _)| path).collect();
    data.retain(|path| path.file_name().unwrap().as_encoded_bytes().starts_with(b"d-"));
    data.sort();
    data.iter().step_by(8).take(2000).for_each(|path| std::fs::remove_file(path).unwrap());

    let filesystem = open(&volume);
    let store = filesystem.store();
    // A mount asks for the status too, for its warnings.
    let listings =
        store.status().nodes.iter().map(|node| node.counters.requests.listings).max().unwrap();
    let step = |is_idle| assert!(store.upkeep_step(is_idle).unwrap(), "there is work left");
    while store.status().is_listing {
        step(false);
    }
    let behind = || store.status().nodes[2].objects_behind;
    let before = behind();
    let healing = median_microseconds(|| step(false));
    assert!(before - behind() > 1000, "the steps have healed");
    store.settle().unwrap();
    assert!(store.status().objects >= objects && behind() == 0);

    let status = median_microseconds(|| drop(store.status()));
    let commit = median_microseconds(|| {
        filesystem.write(file, objects * OBJECT_BYTES, &[2; 100]).unwrap();
        filesystem.sync().unwrap();
    });

    for index in (0..objects).step_by(5) {
        filesystem.punch_hole(file, index * OBJECT_BYTES, OBJECT_BYTES / 2, false).unwrap();
    }
    filesystem.sync().unwrap();
    let before = store.space().reclaimable;
    let cleaning = median_microseconds(|| step(true));
    let freed = before - store.space().reclaimable;
    assert!(freed > SAMPLES as u64 * OBJECT_BYTES / 2, "the steps have cleaned");
    filesystem.close().unwrap();
    [listings as f64, healing, status, commit, cleaning]
}

fn main() {
    let [small, large] = SIZES.map(measure);
    println!("| | {} objects | {} | ratio |\n|---|--:|--:|--:|", SIZES[0], SIZES[1]);
    for ((figure, small), large) in FIGURES.iter().zip(small).zip(large) {
        println!("| {figure} | {small:.0} | {large:.0} | {:.2} |", large / small);
    }
}
