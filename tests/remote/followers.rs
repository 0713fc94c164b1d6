//! Read-only mounts that keep up with a writer.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::MIB;
use crate::common::{
    Scratch, Volume, assert_same_tree, files_under, random_bytes, run, sample_tree, sized,
    wait_until,
};
use crate::servers::{Cloud, Kind, Program};

const FOLLOW: &str = "--read-only --follow";
const BLOCK: usize = 4096;

fn second_view(volume: &Volume) -> Volume {
    Volume::existing(Scratch::new(), volume.nodes.clone())
}

fn sync(mount: &Path) {
    File::open(mount).unwrap().sync_all().unwrap();
}

#[track_caller]
fn wait_for(path: &Path, contents: &[u8]) {
    wait_until("the follower shows it", || fs::read(path).is_ok_and(|found| found == contents));
}

/// A block that says where it belongs and from which round it is.
fn block(index: usize, round: u64) -> Vec<u8> {
    let mut block = random_bytes(round << 32 | index as u64, BLOCK);
    block[..8].copy_from_slice(&round.to_le_bytes());
    block
}

/// Every other block stays as it was, so the cleaner has to move it.
fn overwrite(file: &File, blocks: usize, round: u64) {
    for index in (0..blocks).filter(|index| round == 0 || index % 2 == 1) {
        file.write_all_at(&block(index, round), (index * BLOCK) as u64).unwrap();
    }
    file.sync_all().unwrap();
}

/// Reads from the nodes, and not from the kernel's pages. No block may be wrong, or go back in time.
fn check(path: &Path, rounds: &mut [u64]) {
    let file = File::open(path).unwrap();
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    let mut found = vec![0; BLOCK];
    for (index, last) in rounds.iter_mut().enumerate() {
        file.read_exact_at(&mut found, (index * BLOCK) as u64).unwrap();
        let round = u64::from_le_bytes(found[..8].try_into().unwrap());
        assert!(found == block(index, round) && round >= *last, "block {index} of round {round}");
        *last = round;
    }
}

fn under_a_writer_that_overwrites_cleans_and_reshapes(kind: Kind) {
    let mut cloud = Cloud::new(&[kind; 3]);
    let (volume, view) = (cloud.volume(""), cloud.nodes());
    let added: Vec<_> = (0..3).map(|_| format!("--add {}", cloud.add(kind).display())).collect();
    let blocks = sized(512, 8192);
    let writer = volume.mount();
    let file = File::create(writer.join("file")).unwrap();
    overwrite(&file, blocks, 0);

    let has_ended = AtomicBool::new(false);
    let (mounted, is_mounted) = std::sync::mpsc::channel();
    let follow = || {
        let follower = view.mount_with(FOLLOW);
        mounted.send(()).unwrap();
        let mut rounds = vec![0; blocks];
        while !has_ended.load(Ordering::Relaxed) {
            check(&follower.join("file"), &mut rounds);
        }
        wait_for(&follower.join("last"), b"word");
        check(&follower.join("file"), &mut rounds);
        assert!(rounds.iter().enumerate().all(|(index, round)| *round == index as u64 % 2 * 6));
        let status = follower.status();
        assert_eq!(status["code"]["n"], 5);
        for node in status["nodes"].as_array().unwrap() {
            assert!(node["requests"]["write"] == 0 && node["requests"]["remove"] == 0, "{node}");
        }
        follower.unmount();
    };
    let write = || {
        is_mounted.recv().unwrap();
        overwrite(&file, blocks, 1);
        overwrite(&file, blocks, 2);
        wait_until("the cleaner has run", || {
            writer.status()["space"]["reclaimable_bytes"].as_u64().unwrap() < MIB as u64 / 4
        });
        overwrite(&file, blocks, 3);
        writer.run("refresh").succeeds();
        overwrite(&file, blocks, 4);
        // The new layout cannot be read from the nodes that the follower was given.
        writer.run(&format!("reshape {}", added.join(" "))).succeeds();
        overwrite(&file, blocks, 5);
        writer.run(&format!("reshape --remove {}", volume.nodes[0].display())).succeeds();
        overwrite(&file, blocks, 6);
        fs::write(writer.join("last"), "word").unwrap();
        sync(&writer);
    };
    std::thread::scope(|scope| {
        scope.spawn(|| cloud.elsewhere(follow));
        let written = std::panic::catch_unwind(std::panic::AssertUnwindSafe(write));
        has_ended.store(true, Ordering::Relaxed);
        written.unwrap();
    });
    drop(file);
    writer.unmount();
}

#[test]
fn on_disks_under_a_writer_that_overwrites_cleans_and_reshapes() {
    under_a_writer_that_overwrites_cleans_and_reshapes(Kind::Disk);
}

#[test]
fn on_a_store_under_a_writer_that_overwrites_cleans_and_reshapes() {
    under_a_writer_that_overwrites_cleans_and_reshapes(Kind::S3(sized(
        Program::Moto,
        Program::Minio,
    )));
}

#[test]
fn every_kind_of_change_shows_although_the_kernel_had_cached_the_old() {
    let volume = Volume::new(3, "");
    let (view, writer) = (second_view(&volume), volume.mount());
    let tree = writer.join("tree");
    sample_tree(&tree);
    fs::write(tree.join("same"), "old").unwrap();
    fs::write(tree.join("gone"), "soon").unwrap();
    sync(&writer);
    let follower = view.mount_with(FOLLOW);
    assert_same_tree(&tree, &follower.join("tree"));
    assert!(!follower.join("tree/new").exists());
    let held = File::open(follower.join("tree/same")).unwrap();

    // Neither its size nor its time of modification changes.
    let same = File::options().write(true).open(tree.join("same")).unwrap();
    let modified = same.metadata().unwrap().modified().unwrap();
    same.write_all_at(b"new", 0).unwrap();
    same.set_modified(modified).unwrap();
    same.set_permissions(fs::Permissions::from_mode(0o604)).unwrap();
    drop(same);
    fs::rename(tree.join("gone"), tree.join("new")).unwrap();
    writer.run("snapshot create s").succeeds();
    wait_for(&follower.join("tree/same"), b"new");
    wait_until("names have expired", || !follower.join("tree/gone").exists());
    wait_for(&follower.join("tree/new"), b"soon");
    wait_for(&follower.join(".snapshots/s/tree/new"), b"soon");
    std::thread::sleep(std::time::Duration::from_secs(1));
    assert_same_tree(&tree, &follower.join("tree"));
    let used =
        |mount: &crate::common::Mount| mount.status()["space"]["used_bytes"].as_u64().unwrap();
    assert!(used(&follower).abs_diff(used(&writer)) < 8192);

    // The next writer has another epoch, and the follower keeps it out of nothing.
    writer.unmount();
    let writer = volume.mount();
    fs::write(writer.join("tree/same"), "end").unwrap();
    writer.unmount();
    wait_until("an open file shows it", || {
        let mut found = [0; 3];
        held.read_exact_at(&mut found, 0).is_ok() && found == *b"end"
    });
    drop(held);
    follower.run("status").succeeds().prints("Follower");
    follower.run("scrub").exits(1).complains("writer's mount");
    let before = volume.nodes.iter().map(|node| files_under(node)).collect::<Vec<_>>();
    assert!(fs::write(follower.join("file"), "").is_err());
    follower.unmount();
    assert!(volume.nodes.iter().map(|node| files_under(node)).eq(before));
}

#[test]
fn it_mounts_and_keeps_up_under_a_writer_that_never_stops_committing() {
    let volume = Volume::new(3, "");
    let (view, writer) = (second_view(&volume), volume.mount());
    let mut log = File::create(writer.join("log")).unwrap();
    let has_ended = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for line in (0u64..).take_while(|_| !has_ended.load(Ordering::Relaxed)) {
                log.write_all(&line.to_le_bytes()).unwrap();
                log.sync_data().unwrap();
            }
        });
        let follow = || {
            for _ in 0..sized(2, 20) {
                let follower = view.mount_with(FOLLOW);
                let written = writer.join("log").metadata().unwrap().len() + 800;
                wait_until("the follower has passed that", || {
                    let found = fs::read(follower.join("log")).unwrap_or_else(|error| {
                        assert_eq!(error.kind(), std::io::ErrorKind::NotFound);
                        Vec::new()
                    });
                    let lines =
                        found.chunks(8).map(|it| u64::from_le_bytes(it.try_into().unwrap()));
                    assert!(lines.eq(0..found.len() as u64 / 8));
                    found.len() as u64 >= written
                });
                follower.unmount();
            }
        };
        let followed = std::panic::catch_unwind(std::panic::AssertUnwindSafe(follow));
        has_ended.store(true, Ordering::Relaxed);
        followed.unwrap();
    });
    drop(log);
    writer.unmount();
}

#[test]
fn a_commit_costs_a_follower_what_it_adds_and_not_the_whole_tree() {
    let volume = Volume::new(3, "");
    let (view, writer) = (second_view(&volume), volume.mount());
    for index in 0..4000 {
        File::create(writer.join(format!("{index:0100}"))).unwrap();
    }
    sync(&writer);
    let follower = view.mount_with(FOLLOW);
    let read = || -> u64 {
        let status = follower.status();
        status["nodes"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it["read_bytes"].as_u64().unwrap())
            .sum()
    };
    let whole = read();
    // One of these may bring a checkpoint, or merge long runs of the journal.
    let cost = |round: u8| {
        let before = read();
        fs::write(writer.join("file"), [round]).unwrap();
        sync(&writer);
        wait_for(&follower.join("file"), &[round]);
        read() - before
    };
    assert!((0..4).map(cost).any(|cost| cost * 20 < whole));
    follower.unmount();
    writer.unmount();
}

#[test]
fn following_needs_a_read_only_mount_of_the_newest_state() {
    let volume = Volume::new(3, "");
    run(&mut volume.mount_command("--follow")).exits(2).complains("needs --read-only");
    run(&mut volume.mount_command("-o ro,follow --rewind")).exits(2).complains("leave out");
    volume
        .without(&[0, 1], || run(&mut volume.mount_command(FOLLOW)).exits(1).complains("too few"));
}
