//! A mount that nobody uses. All cases wait for the same minute.

use std::fs;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use crate::NODE_COUNTS;
use crate::common::{Scratch, Volume, detach};
use crate::storage::{Cloud, Disk, ext4, tmpfs, tool};

/// Time for a new mount to finish its upkeep.
const SETTLING: Duration = Duration::from_secs(8);
/// The first look, with time to spare on a busy machine.
const LIMIT: Duration = Duration::from_secs(110);

#[test]
fn an_idle_mount_logs_a_loss_and_lets_a_disk_sleep() {
    scope(|scope| {
        for count in NODE_COUNTS {
            for flags in ["", "--read-only"] {
                scope.spawn(move || lose_nodes_while_idle(count, flags));
            }
        }
    });
}

#[test]
#[cfg(feature = "internals")]
fn a_look_leaves_a_quiet_disk_alone_even_when_the_cache_has_forgotten_it() {
    let scratch = Scratch::new();
    let disk = Disk::new(&scratch, "disk", 32);
    let point = ext4(&scratch, "disk", &disk.0);
    let node = secfs::internals::store::Site::directory(point.join("vault")).backend;
    node.make_root().unwrap();
    node.put(&[], "header", &Default::default()).unwrap();
    let empty_caches = || {
        tool("mount -o remount", &[&point]);
        tool("blockdev --flushbufs", &[&disk.0]);
    };
    empty_caches();
    // The disk has just been busy, so these may read it.
    assert!(node.seems_there("header", true) && node.seems_there("header", true));
    let sectors = disk.sectors();
    // No cache has ever held this name.
    assert!(node.seems_there("unknown", true));
    assert_eq!(disk.sectors(), sectors);

    fs::rename(point.join("vault"), point.join("moved")).unwrap();
    empty_caches();
    assert!(!node.seems_there("header", true));
}

fn lose_nodes_while_idle(count: usize, flags: &str) {
    let scratch = Scratch::new();
    let disk = Disk::new(&scratch, "sleeper", 32);
    let mut points = vec![ext4(&scratch, "sleeper", &disk.0)];
    let cloud = (count == 6).then(|| Cloud::new(&scratch, "cloud", 32, ""));
    points.extend(cloud.iter().map(|cloud| cloud.point.clone()));
    points.extend((points.len()..count).map(|index| tmpfs(&scratch, &format!("disk{index}"), 32)));
    let nodes = points.iter().map(|point| point.join("vault")).collect();
    let volume = Volume::on(scratch, nodes, "");
    let mount = volume.mount_with(flags);
    let start = Instant::now();
    sleep(SETTLING);

    tool("sync --file-system", &[&points[0]]);
    let sectors = disk.sectors();
    let mut lost = vec![&volume.nodes[1]];
    detach(&points[1]);
    if count == 6 {
        fs::rename(&volume.nodes[2], points[2].join("moved")).unwrap();
        lost.push(&volume.nodes[2]);
    }
    let lines: Vec<_> = lost.iter().map(|node| format!("{} is gone", node.display())).collect();
    while !lines.iter().all(|line| mount.log().contains(line)) {
        assert!(start.elapsed() < LIMIT, "no loss was logged");
        sleep(Duration::from_millis(200));
    }
    assert_eq!(mount.log().matches("is gone").count(), lost.len());
    assert_eq!(disk.sectors(), sectors, "the disk was woken");
    mount.unmount();
}
