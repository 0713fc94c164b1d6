//! Space that is given back, and nodes that are full.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rustix::io::Errno;

use crate::common::{
    Scratch, Volume, files_under, random_bytes, require_root, sized, wait_until, write_random,
};
use crate::{fails_with, mount, remount, sh, volume};

const MIB: usize = 1 << 20;
/// What six nodes hold for each byte of data: n / k_D.
const EXPANSION: usize = 3;

fn node_bytes(node: &Path) -> usize {
    files_under(node).iter().map(|(_, bytes)| *bytes as usize).sum()
}

fn stored(volume: &Volume) -> usize {
    volume.nodes.iter().map(|node| node_bytes(node)).sum()
}

fn data_bytes(volume: &Volume) -> usize {
    let files = volume.nodes.iter().flat_map(|node| files_under(node));
    let is_data = |path: &Path| path.file_name().unwrap().as_encoded_bytes().starts_with(b"d-");
    files.filter(|(path, _)| is_data(path)).map(|(_, bytes)| bytes as usize).sum()
}

#[track_caller]
fn shrinks_to_hold(volume: &Volume, live: usize) {
    let most = (live * EXPANSION * 5 / 4).max(MIB);
    // Asking for the status wakes upkeep, so the data must go before that.
    wait_until(&format!("the data takes at most {most} bytes"), || data_bytes(volume) <= most);
    wait_until(&format!("all but earlier states takes at most {most} bytes"), || {
        let earlier = volume.status()["earlier_states"]["bytes"].as_u64().unwrap() as usize;
        stored(volume) <= most + earlier * EXPANSION
    });
}

fn available(mount: &Path) -> usize {
    let space = rustix::fs::statvfs(mount).unwrap();
    (space.f_bavail * space.f_frsize) as usize
}

#[test]
fn overwritten_and_deleted_data_is_given_back_unasked() {
    let volume = volume();
    let mount = mount(&volume);
    let size = sized(8, 256) * MIB;
    let file = File::create(mount.join("file")).unwrap();
    let mut expected = Vec::new();
    for round in 0..=10 {
        expected = random_bytes(round, size);
        file.write_all_at(&expected, 0).unwrap();
        file.sync_all().unwrap();
    }
    shrinks_to_hold(&volume, size);

    let mut random = StdRng::seed_from_u64(0);
    for _round in 0..10 {
        for _ in 0..size / 4096 {
            let offset = 4096 * random.random_range(0..size / 4096);
            let piece = &mut expected[offset..offset + 4096];
            random.fill(piece);
            file.write_all_at(piece, offset as u64).unwrap();
        }
        file.sync_all().unwrap();
    }
    drop(file);
    shrinks_to_hold(&volume, size);

    let mount = remount(&volume, mount);
    assert!(fs::read(mount.join("file")).unwrap() == expected);
    fs::remove_file(mount.join("file")).unwrap();
    shrinks_to_hold(&volume, 0);
    mount.unmount();
}

#[test]
fn small_files_share_objects() {
    let volume = volume();
    let mount = mount(&volume);
    for index in 0..10_000 {
        fs::write(mount.join(index.to_string()), random_bytes(index, 100)).unwrap();
    }
    mount.unmount();
    for node in &volume.nodes {
        assert!((MIB / 2..10 * MIB).contains(&node_bytes(node)), "{}", node_bytes(node));
    }
}

#[test]
fn many_small_commits_leave_few_objects() {
    let volume = volume();
    let mount = mount(&volume);
    let commits = sized(300, 5000);
    let mut file = File::create(mount.join("log")).unwrap();
    for index in 0..commits {
        file.write_all(&random_bytes(index, 4096)).unwrap();
        file.sync_data().unwrap();
    }
    drop(file);
    // The slower the commits, the more of them earlier states keep.
    let of_earlier_states = || mount.status()["earlier_states"]["objects"].as_u64().unwrap();
    wait_until("small objects are merged", || {
        files_under(&volume.nodes[0]).len() < 32 + of_earlier_states() as usize
    });
    mount.unmount();
}

#[test]
fn a_file_that_was_open_and_unlinked_at_a_crash_is_given_back() {
    let volume = volume();
    let mount = mount(&volume);
    write_random(&mount.join("file"), 1, 4 * MIB);
    let file = File::open(mount.join("file")).unwrap();
    fs::remove_file(mount.join("file")).unwrap();
    file.sync_all().unwrap();
    mount.kill();
    drop(file);
    assert!(stored(&volume) > 4 * MIB * EXPANSION);
    let mount = crate::mount(&volume);
    shrinks_to_hold(&volume, 0);
    mount.unmount();
}

#[test]
fn copies_and_snapshots_share_data_until_the_last_goes() {
    let volume = volume();
    let mount = mount(&volume);
    write_random(&mount.join("file"), 1, 4 * MIB);
    // Both use `copy_file_range`.
    fs::copy(mount.join("file"), mount.join("copy")).unwrap();
    mount.run("snapshot create s").succeeds();
    fs::copy(mount.join(".snapshots/s/copy"), mount.join("restored")).unwrap();
    sh(&mount, "sync .");
    assert!(stored(&volume) < 5 * MIB * EXPANSION);
    sh(&mount, "cmp file restored; rm file copy restored");
    let mount = remount(&volume, mount);
    mount.run("snapshot list").succeeds().prints("4.0 MiB");
    mount.run("snapshot delete s").succeeds();
    shrinks_to_hold(&volume, 0);
    mount.unmount();
}

/// Six nodes on tmpfs mounts of the given sizes in MiB, which take them in turn.
fn small_volume(sizes: &[usize]) -> Volume {
    require_root();
    let scratch = Scratch::new();
    for (index, size) in sizes.iter().enumerate() {
        sh(
            &scratch,
            &format!("mkdir disk{index}; mount -t tmpfs -o size={size}m tmpfs disk{index}"),
        );
    }
    let node = |index| scratch.join(format!("disk{}/node{index}", index % sizes.len()));
    let nodes = (0..6).map(node).collect();
    Volume::on(scratch, nodes, "")
}

/// Stores files of 1 MiB until there is no room, and returns how many were synced.
fn fill(top: &Path) -> usize {
    let store = |index: usize| -> io::Result<()> {
        let mut file = File::create(top.join(index.to_string()))?;
        file.write_all(&random_bytes(index as u64, MIB))?;
        file.sync_all()
    };
    let (synced, failure) =
        (0..).map(|index| (index, store(index))).find(|(_, result)| result.is_err()).unwrap();
    fails_with(Errno::NOSPC, failure);
    synced
}

/// `room` is the data that the smallest node's share of its device would hold, in MiB.
fn fills_empties_and_fills_again(volume: &Volume, room: usize) {
    let mut mount = mount(volume);
    for _round in 0..2 {
        wait_until("there is room", || available(&mount) > room * MIB * 2 / 3);
        let promised = available(&mount) / MIB;
        let synced = fill(&mount);
        assert!(
            synced + 2 >= promised && synced <= room,
            "df said {promised} MiB, and {synced} fitted"
        );
        assert!(available(&mount) < 2 * MIB);
        let copy = sh(&mount, "! dd if=/dev/zero of=unsynced bs=1M count=4 2>&1");
        assert!(copy.contains("No space left on device") && !copy.contains("closing"), "{copy}");

        mount = remount(volume, mount);
        assert_eq!(mount.status()["state"], "healthy");
        for index in 0..synced {
            assert!(
                fs::read(mount.join(index.to_string())).unwrap() == random_bytes(index as u64, MIB)
            );
        }
        sh(&mount, "rm ./*");
    }
    mount.unmount();
    volume.run("scrub").succeeds();
}

#[test]
fn nodes_of_unequal_size_fill_up_and_stay_healthy() {
    fills_empties_and_fills_again(&small_volume(&[40, 24, 32, 64, 28, 48]), 48);
}

#[test]
fn nodes_that_share_a_device_share_its_room() {
    fills_empties_and_fills_again(&small_volume(&[72, 120]), 48);
}

#[test]
fn a_full_volume_can_be_cleaned_and_rewritten() {
    let volume = small_volume(&[144]);
    let mount = mount(&volume);
    let synced = fill(&mount);
    // Half of each object dies, so room comes back only by copying the other half.
    sh(&mount, "for file in *; do truncate -s '<512K' $file; done");
    wait_until("the cleaner has made room", || available(&mount) > synced * MIB / 3);
    fs::create_dir_all(mount.join("again")).unwrap();
    assert!(fill(&mount.join("again")) >= synced / 4);
    mount.unmount();
    volume.run("scrub").succeeds();
}
