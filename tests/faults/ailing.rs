//! Nodes that hang, are slow, answer with errors, or are full or read-only.
//!
//! The bounds on time only tell "went on" from "waited for the node", and are far from both.

use std::fs;
use std::time::{Duration, Instant};

use crate::common::{Scratch, command, run, wait_until};
use crate::disks::{Bindfs, mount_tmpfs, remount};
use crate::rig::{MIB, Rig, states, store};

/// With this, whatever waits for the hung node fails `promptly`.
const PATIENT: &str = "--deadline 100";

#[track_caller]
fn promptly<T>(what: &str, work: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = work();
    eprintln!("{what} took {:?}", start.elapsed());
    assert!(start.elapsed() < Duration::from_secs(25), "{what} waited for the hung node");
    result
}

fn node_threads(daemon: u32) -> usize {
    let tasks = fs::read_dir(format!("/proc/{daemon}/task")).unwrap();
    let names = tasks.filter_map(|task| fs::read_to_string(task.ok()?.path().join("comm")).ok());
    names.filter(|name| name.trim() == "secfs-node").count()
}

#[test]
fn a_node_that_hangs_under_a_mount_freezes_nothing() {
    let rig = Rig::new();
    let disk = Bindfs::start(&rig.nodes[0], "");
    let mount = rig.mount_with(PATIENT);
    rig.read_all(&mount);
    disk.hang();

    promptly("reading", || (0..30).for_each(|_| rig.read_all(&mount)));
    promptly("ls", || run(command("ls").arg("-l").arg(&*mount)).succeeds());
    promptly("df", || run(command("df").arg(&*mount)).succeeds());
    promptly("status", || {
        for _ in 0..20 {
            assert_eq!(states(&mount.run("status --json").exits(3).json())[0], "unresponsive");
        }
    });
    // Each of the six nodes has at most twelve.
    assert!((1..=72).contains(&node_threads(mount.daemon)));

    disk.resume();
    rig.drill_mounted(mount, "repair");
}

#[test]
fn a_node_that_hangs_from_the_start_freezes_nothing() {
    let mut rig = Rig::new();
    let disk = Bindfs::start(&rig.nodes[0], "");
    disk.hang();
    promptly("status", || rig.run("status").exits(3).prints("node0"));
    let mount = promptly("mounting", || rig.mount_with(PATIENT));
    promptly("writing", || rig.write(&mount, "meanwhile", MIB));
    promptly("reading", || rig.read_all(&mount));

    disk.resume();
    rig.wait_until_healthy();
    rig.drill_mounted(mount, "repair");
}

#[test]
fn a_write_waits_for_the_deadline_once_and_then_goes_on() {
    let mut rig = Rig::new();
    let disk = Bindfs::start(&rig.nodes[0], "");
    let mount = rig.mount_with("--deadline 2");
    disk.hang();
    let start = Instant::now();
    promptly("the first write", || rig.write(&mount, "first", MIB));
    assert!(start.elapsed() >= Duration::from_secs(2));
    promptly("thirty more", || (0..30).for_each(|index| rig.write(&mount, &index.to_string(), 99)));
    rig.assert_status(3, 1, &["unresponsive", "healthy"]);

    disk.resume();
    rig.wait_until_healthy();
    rig.drill_mounted(mount, "repair");
}

#[test]
fn a_hung_node_can_be_replaced() {
    let mut rig = Rig::new();
    let disk = Bindfs::start(&rig.nodes[0], "");
    let mount = rig.mount_with("--deadline 2");
    disk.hang();
    rig.nodes[0] = rig.scratch.join("new");
    promptly("the drill", || rig.drill_mounted(mount, "repair --onto new"));
}

#[test]
fn reads_go_around_a_slow_node() {
    let mut rig = Rig::new();
    let mount = rig.mount();
    rig.write(&mount, "large", 16 * MIB);
    mount.unmount();
    // Its fair part of the reading, over 5 MiB, would take it more than 50 s.
    let disk = Bindfs::start(&rig.nodes[0], "--read-rate=100k");
    let mount = rig.mount_with(PATIENT);
    promptly("reading", || rig.read_all(&mount));
    drop(disk);
    let _disk = Bindfs::start(&rig.nodes[0], "");
    rig.drill_mounted(mount, "repair");
}

#[test]
fn nodes_that_answer_with_errors_are_left_out_until_they_work() {
    let mut rig = Rig::new();
    let mut disks = [0, 1].map(|index| Bindfs::start(&rig.nodes[index], ""));
    let mount = rig.mount();
    disks.iter_mut().for_each(Bindfs::crash);
    rig.read_all(&mount);
    rig.write(&mount, "meanwhile", MIB);
    rig.assert_status(3, 0, &["missing", "missing"]);
    mount.unmount();
    let mount = rig.mount();

    drop(disks);
    let _disks = [0, 1].map(|index| Bindfs::start(&rig.nodes[index], ""));
    rig.drill_mounted(mount, "repair");
}

fn with_tmpfs(count: usize) -> Rig {
    let scratch = Scratch::new();
    (0..count).for_each(|index| mount_tmpfs(&scratch.directory(format!("node{index}")), "64m"));
    Rig::on(scratch)
}

#[test]
fn read_only_nodes_are_still_read() {
    let mut rig = with_tmpfs(2);
    let mount = rig.mount();
    wait_until("the mount has tidied up", || mount.status()["state"] == "healthy");
    remount(&rig.nodes[0], "ro");
    rig.write(&mount, "one is read-only", MIB);
    mount.unmount();
    remount(&rig.nodes[1], "ro");
    let mount = rig.mount();
    rig.write(&mount, "two are", MIB);
    rig.assert_status(3, 0, &["unwritable", "unwritable", "healthy"]);
    rig.read_all(&mount);
    mount.run("repair").exits(3);

    rig.nodes[..2].iter().for_each(|node| remount(node, "rw"));
    rig.follow_advice().succeeds();
    rig.drill_mounted(mount, "repair");
}

#[test]
fn with_too_many_read_only_nodes_the_mount_is_read_only_until_they_are_not() {
    let mut rig = with_tmpfs(3);
    rig.nodes[..3].iter().for_each(|node| remount(node, "ro"));
    let mount = rig.mount();
    rig.read_all(&mount);
    let error = rig.try_write(&mount, "refused", 1).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::EROFS));

    rig.nodes[..3].iter().for_each(|node| remount(node, "rw"));
    wait_until("writing works", || rig.try_write(&mount, "accepted", MIB).is_ok());
    rig.drill_mounted(mount, "repair");
}

#[test]
fn a_node_that_others_fill_loses_nothing() {
    let mut rig = with_tmpfs(1);
    let mount = rig.mount();
    let ballast = rig.nodes[0].join("ballast");
    assert!(store(&ballast, &vec![0; 64 * MIB]).is_err());
    for index in 0..3 {
        if let Err(error) = rig.try_write(&mount, &index.to_string(), MIB) {
            assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
        }
    }
    rig.delete(&mount, "first-300000");
    rig.assert_status(3, 1, &["full", "healthy"]);
    rig.read_all(&mount);
    mount.unmount();

    let mount = rig.mount();
    fs::remove_file(ballast).unwrap();
    wait_until("writing works", || rig.try_write(&mount, "with room again", MIB).is_ok());
    rig.wait_until_healthy();
    rig.drill_mounted(mount, "repair");
}
