//! What links that are slow, far or limited carry. The benchmarks measure how long that takes.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::MIB;
use crate::common::{Mount, Volume, random_bytes, wait_until};
use crate::servers::{Cloud, Kind, Link, Mode, Program};

fn of_nodes(status: &Value, pointer: &str) -> Vec<u64> {
    let nodes = status["nodes"].as_array().unwrap().iter();
    nodes.map(|node| node.pointer(pointer).unwrap().as_u64().unwrap()).collect()
}

/// How much a figure of each node grows during `work`.
fn growth(mount: &Mount, pointer: &str, work: impl FnOnce()) -> Vec<u64> {
    let before = of_nodes(&mount.status(), pointer);
    work();
    of_nodes(&mount.status(), pointer).iter().zip(before).map(|(now, then)| now - then).collect()
}

fn with_file(cloud: &Cloud, contents: &[u8]) -> Volume {
    let volume = cloud.volume("");
    let mount = volume.mount();
    fs::write(mount.join("file"), contents).unwrap();
    mount.unmount();
    volume
}

#[test]
fn a_long_read_takes_few_large_requests_and_loads_equal_nodes_alike() {
    let cloud = Cloud::new(&[Kind::Sftp; 3]);
    let contents = random_bytes(1, 128 * MIB);
    let volume = with_file(&cloud, &contents);
    // On a busy machine a node may seem slow, and reads then rightly go around it.
    let attempt = |_| {
        let mount = volume.mount_with("--read-only");
        let mut bytes = Vec::new();
        let requests = growth(&mount, "/requests/read", || {
            let read = || assert!(fs::read(mount.join("file")).unwrap() == contents);
            bytes = growth(&mount, "/read_bytes", read);
        });
        mount.unmount();
        let (total, count) = (bytes.iter().sum::<u64>(), requests.iter().sum::<u64>());
        println!("{requests:?} requests for {bytes:?} bytes");
        let is_even = bytes.iter().all(|bytes| bytes * 3 * 100 <= total * 125);
        total <= 2 * contents.len() as u64 * 110 / 100 && count <= 140 && is_even
    };
    assert!((0..8).any(attempt));
}

#[test]
fn reads_prefer_the_others_to_a_far_node_and_status_says_so() {
    let cloud = Cloud::new(&[Kind::Sftp; 3]);
    let volume = with_file(&cloud, &random_bytes(1, 8 * MIB));
    // On a busy machine the near nodes may seem slow too, and reads then rightly turn to the far one.
    let attempt = |_| {
        cloud.relay(1).set_link(Link::default());
        let mount = volume.mount_with("--read-only");
        let file = File::open(mount.join("file")).unwrap();
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random).unwrap();
        let mut blocks = (0..).map(|step| step * 617 % 2048);
        let mut read = |count| {
            for block in blocks.by_ref().take(count) {
                file.read_exact_at(&mut [0; 4096], block * 4096).unwrap();
            }
        };
        // Too near to be hedged.
        let far = Link { round_trip: Duration::from_millis(30), bytes_a_second: None };
        cloud.relay(1).set_link(far);
        // This leaves blocks that no cache holds for the count below.
        let is_known = (0..80).any(|_| {
            read(20);
            mount.status()["nodes"][1]["slow"] == true
        });
        let requests = growth(&mount, "/requests/read", || read(300));
        let screen = mount.run("status").succeeds().prints("REQUESTS").stdout;
        mount.run("status --prometheus").prints("secfs_node_slow{").prints("kind=\"read\"");
        drop(file);
        mount.unmount();
        println!("known as slow: {is_known}; {requests:?} requests\n{screen}");
        is_known
            && requests[1] * 10 < requests[0].min(requests[2])
            && screen.contains("it is slow, so reads prefer the others")
    };
    assert!((0..8).any(attempt));
}

#[test]
fn a_read_goes_around_a_server_that_stalls() {
    let cloud = Cloud::new(&[Kind::S3(Program::Moto); 3]);
    let contents = random_bytes(1, 8 * MIB);
    let volume = with_file(&cloud, &contents);
    let mount = volume.mount_with("--read-only --deadline 600");
    cloud.relay(0).set_mode(Mode::Stalled);
    let (path, expected) = (mount.join("file"), contents.clone());
    let reading = std::thread::spawn(move || fs::read(path).unwrap() == expected);
    wait_until("the read has ended", || reading.is_finished());
    assert!(reading.join().unwrap());
    mount.unmount();
}

#[test]
fn a_commit_costs_a_store_two_requests_and_a_block_one() {
    let cloud = Cloud::new(&[Kind::S3(Program::Moto); 2]);
    let volume = with_file(&cloud, &random_bytes(1, MIB));
    let mount = volume.mount();
    let file = File::open(mount.join("file")).unwrap();
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random).unwrap();
    let reads = growth(&mount, "/requests/read", || {
        for block in (0..250).step_by(10) {
            file.read_exact_at(&mut [0; 4096], block * 4096).unwrap();
        }
    });
    // `status` itself may read the two headers.
    assert!(reads.iter().all(|reads| (25..=29).contains(reads)), "{reads:?}");

    let mut log = File::create(mount.join("log")).unwrap();
    let mut writes = Vec::new();
    let listings = growth(&mount, "/requests/list", || {
        writes = growth(&mount, "/requests/write", || {
            for _ in 0..12 {
                log.write_all(b"line").unwrap();
                log.sync_all().unwrap();
            }
        });
    });
    assert!(writes.iter().all(|writes| (12..=14).contains(writes)), "{writes:?}");
    // Three looks by `status` have three each.
    assert!(listings.iter().all(|listings| (12 + 9..=12 + 16).contains(listings)), "{listings:?}");
    drop((file, log));
    mount.unmount();
}

#[test]
fn the_limit_holds_for_all_remote_nodes_together_and_unmount_says_what_it_waits_for() {
    let cloud = Cloud::new(&[Kind::S3(Program::Moto), Kind::Sftp, Kind::Disk]);
    let volume = cloud.volume("");
    volume.run("mount --upload-limit 5 m").exits(2).complains("bytes a second");
    let mount = volume.mount_with("-o upload_limit=512K");
    let sent = || cloud.relays().map(|relay| relay.carried()[0]).sum::<u64>() as f64;
    let (start, before) = (Instant::now(), sent());
    // A slow machine can only make it send less.
    let is_within = || sent() - before <= 1.05 * 524_288.0 * start.elapsed().as_secs_f64() + 200e3;
    fs::write(mount.join("file"), random_bytes(1, 2 * MIB)).unwrap();
    let status = mount.status();
    assert!(status["unsent_bytes"].as_u64().unwrap() >= MIB as u64, "{status}");
    mount.run("status").prints("To send");
    let mut unmount = mount.command("unmount");
    let unmounting = std::thread::spawn(move || crate::common::run(&mut unmount));
    wait_until("it is unmounted", || {
        assert!(is_within(), "{} bytes in {:?}", sent() - before, start.elapsed());
        unmounting.is_finished()
    });
    unmounting.join().unwrap().succeeds().complains("to reach the nodes");
    assert!(sent() - before >= 4.0 * MIB as f64);
    mount.wait();
    assert_eq!(volume.status()["state"], "healthy");
}
