//! Scrubs and repairs that are cut short, and run again.

use std::process::{Command, Stdio};

use rustix::process::Signal;

use crate::common::{Mount, signal, wait_until};
use crate::disks::Bindfs;
use crate::rig::{MIB, Rig, figure, flip_bit, named, states};

/// A volume of many objects, which takes a throttled node some seconds.
fn large() -> Rig {
    let mut rig = Rig::new();
    let mount = rig.mount();
    (0..6).for_each(|index| rig.write(&mount, &index.to_string(), 4 * MIB));
    mount.unmount();
    rig
}

/// Sends `sent` to the command once it has moved 2 MiB through `disk`, and returns its exit code.
fn interrupt(rig: &Rig, words: &str, disk: &Bindfs, sent: Signal) -> Option<i32> {
    interrupt_after(2 * MIB, rig.command(words), disk, sent)
}

fn interrupt_after(bytes: usize, mut command: Command, disk: &Bindfs, sent: Signal) -> Option<i32> {
    let before = disk.traffic();
    let mut child = command.stdout(Stdio::null()).spawn().unwrap();
    wait_until("the command is under way", || disk.traffic() > before + bytes);
    signal(child.id(), sent);
    child.wait().unwrap().code()
}

/// Stops a scrub when it has read almost half of the node on `disk`.
#[track_caller]
fn interrupt_scrub(mount: &Mount, disk: &Bindfs) {
    assert_eq!(interrupt_after(6 * MIB, mount.command("scrub"), disk, Signal::INT), Some(1));
    assert!(mount.status()["scrub_percent"].as_u64() >= Some(20));
}

/// Sends SIGINT once `has_begun`, and returns the exit code and the complaint.
fn interrupt_when(mut command: Command, has_begun: impl FnMut() -> bool) -> (Option<i32>, String) {
    let child = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    wait_until("the command has begun", has_begun);
    signal(child.id(), Signal::INT);
    let output = child.wait_with_output().unwrap();
    (output.status.code(), String::from_utf8(output.stderr).unwrap())
}

#[test]
fn an_interrupted_extract_says_what_it_has_done() {
    let rig = large();
    let _disks: Vec<_> = rig.nodes.iter().map(|it| Bindfs::start(it, "--read-rate=2M")).collect();
    let (code, said) =
        interrupt_when(rig.command("extract --to out"), || rig.scratch.join("out").exists());
    assert!(code == Some(1) && said.contains("It has copied"), "{said}");
}

#[test]
fn an_interrupted_destroy_says_that_the_volume_is_destroyed() {
    let rig = Rig::new();
    // Files of ours are known by their names, and these take a while to remove.
    let object = named(&rig.nodes[0], "d-").remove(0);
    let copies: Vec<_> =
        (0x100..0x8000).map(|copy| format!("{}-{copy:x}", object.display())).collect();
    copies.iter().for_each(|copy| std::fs::hard_link(&object, copy).unwrap());
    let has_begun = || rig.nodes[1].read_dir().unwrap().next().is_none();
    let (code, said) = interrupt_when(rig.command("destroy --yes"), has_begun);
    // On a busy machine it may have finished before the signal.
    assert!(code == Some(0) || said.contains("destroyed in part or whole"), "{said}");
}

#[test]
fn a_scrub_can_be_interrupted_and_run_again() {
    let rig = large();
    let disk = Bindfs::start(&rig.nodes[0], "--read-rate=6M");
    let before = rig.stored();
    assert_eq!(interrupt(&rig, "scrub", &disk, Signal::INT), Some(1));
    assert!(before == rig.stored());

    let mount = rig.mount();
    assert_eq!(interrupt(&rig, "scrub", &disk, Signal::INT), Some(1));
    assert!(mount.status()["last_scrub"].is_null());
    mount.run("scrub").succeeds();
    assert!(mount.status()["last_scrub"].is_u64());
    mount.unmount();
}

#[test]
fn a_scrub_goes_on_after_an_interruption_and_a_new_mount_with_what_it_had_found() {
    let rig = large();
    let mut oldest = named(&rig.nodes[1], "d-");
    oldest.sort();
    flip_bit(&oldest[0], 100);
    let whole = rig.run("scrub --json").exits(3).json();
    let disk = Bindfs::start(&rig.nodes[0], "--read-rate=3M");
    let mount = rig.mount();
    interrupt_scrub(&mount, &disk);
    assert!(mount.log().contains("the scrub was interrupted"));
    mount.unmount();
    drop(disk);

    let _disk = Bindfs::start(&rig.nodes[0], "");
    let before = rig.stored();
    assert_eq!(rig.run("scrub --json").exits(3).json()["skipped_bytes"], 0);
    assert!(before == rig.stored());
    let mount = rig.mount();
    mount.run("status").prints("an unfinished scrub is at");
    let rest = mount.run("scrub --json").exits(3).json();
    let bytes = |report: &serde_json::Value, key: &str| report[key].as_u64().unwrap() / MIB as u64;
    assert!(bytes(&rest, "skipped_bytes") >= 12, "{rest:#}");
    let sum = bytes(&rest, "skipped_bytes") + bytes(&rest, "checked_bytes");
    assert!(sum.abs_diff(bytes(&whole, "checked_bytes")) <= 2, "{rest:#}");
    assert_eq!(figure(&rest, 1, "bad_shares"), 1);
    assert_eq!(mount.run("scrub --json").json()["skipped_bytes"], 0);
    mount.unmount();
}

#[test]
fn a_scrub_starts_anew_when_told_to_or_when_a_node_is_back() {
    let rig = large();
    let disk = Bindfs::start(&rig.nodes[0], "--read-rate=3M");
    let away = rig.take_away(5);
    let mount = rig.mount();
    interrupt_scrub(&mount, &disk);
    assert_eq!(mount.run("scrub --restart --json").exits(3).json()["skipped_bytes"], 0);
    interrupt_scrub(&mount, &disk);
    rig.put_back(5, &away);
    rig.wait_until_healthy();
    assert_eq!(mount.run("scrub --json").succeeds().json()["skipped_bytes"], 0);
    mount.unmount();
}

#[test]
fn a_node_that_a_scrub_cannot_reach_is_not_damaged() {
    let rig = large();
    let mut disk = Bindfs::start(&rig.nodes[0], "--read-rate=6M");
    let mount = rig.mount_with("--read-only");
    let before = disk.traffic();
    let report = std::thread::scope(|scope| {
        let scrub = scope.spawn(|| mount.run("scrub --json").exits(3).json());
        wait_until("it is under way", || disk.traffic() > before + 2 * MIB);
        disk.crash();
        scrub.join().unwrap()
    });
    assert_eq!((states(&report)[0], figure(&report, 0, "bad_shares")), ("missing", 0));
    assert!(figure(&report, 0, "unchecked_shares") > 0);
    mount.run("scrub").exits(3).prints("could not be checked");
    drop(disk);
    let _disk = Bindfs::start(&rig.nodes[0], "");
    rig.assert_status(0, 2, &["healthy"]);
    mount.unmount();
}

#[test]
fn a_repair_can_be_interrupted_or_killed_and_run_again() {
    let rig = large();
    rig.take_away(0);
    let disk = Bindfs::start(&rig.nodes[0], "--write-rate=4M");
    assert_eq!(interrupt(&rig, "repair --onto node0", &disk, Signal::INT), Some(1));
    assert_eq!(interrupt(&rig, "repair --onto node0", &disk, Signal::KILL), None);
    assert!(figure(&rig.assert_status(3, 1, &["stale"]), 0, "objects_behind") > 0);
    rig.read_all_without(&[5]);
    rig.drill("repair --onto node0");
}

#[test]
fn a_daemon_that_is_killed_during_a_repair_finishes_it_when_mounted_again() {
    let rig = large();
    rig.take_away(0);
    let disk = Bindfs::start(&rig.nodes[0], "--write-rate=6M");
    let mount = rig.mount();
    let mut repair = mount.command("repair --onto node0").spawn().unwrap();
    wait_until("the repair is under way", || disk.traffic() > 3 * MIB);
    mount.kill();
    assert_eq!(repair.wait().unwrap().code(), Some(1));

    let mount = rig.mount();
    rig.wait_until_healthy();
    mount.unmount();
    rig.assert_whole();
}

#[test]
fn an_abandoned_replacement_leaves_the_old_directory_its_shares() {
    let rig = large();
    let stored = figure(&rig.status(), 0, "stored_bytes");
    let id = rig.status()["nodes"][0]["id"].as_str().unwrap().to_owned();
    for sent in [Signal::INT, Signal::KILL] {
        let name = format!("new{}", sent.as_raw());
        let disk = Bindfs::start(&rig.scratch.directory(&name), "--write-rate=4M");
        let words = format!("replace node0 {name}");
        assert_ne!(interrupt_after(MIB, rig.command(&words), &disk, sent), Some(0));

        let status = rig.run("status --json").exits(3).json();
        assert!(figure(&status, 0, "stored_bytes") > stored / 10 * 9, "{status:#}");
        let back = rig.run(&format!("replace --json {id} node0")).succeeds().json();
        assert!(sent == Signal::KILL || back["repaired_bytes"].as_u64() < Some(stored / 2));
    }
    rig.assert_whole();
}
