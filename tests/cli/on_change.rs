//! Being told: `mount --on-change`, and the log.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;

use serde_json::Value;

use crate::common::{Volume, is_running, wait_until};
use crate::machine::privately;
use crate::{filled, flip_bit};

/// Makes the script `hook`, which runs in the scratch folder.
fn write_hook(volume: &Volume, lines: &str) {
    let path = volume.scratch.join("hook");
    // Another thread's child must not inherit it open for writing.
    let script = format!("#!/bin/sh\ncd {}\n{lines}\n", volume.scratch.display());
    fs::write(volume.scratch.join("draft"), script).unwrap();
    crate::sh(&volume.scratch, "cp draft hook");
    fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
}

fn lines(volume: &Volume, file: &str) -> Vec<String> {
    let text = fs::read_to_string(volume.scratch.join(file)).unwrap_or_default();
    text.lines().map(String::from).collect()
}

#[test]
fn the_program_hears_of_each_change_once_with_the_status() {
    let volume = filled(3, "");
    write_hook(&volume, "cat /dev/stdin > heard; echo $SECFS_STATE $SECFS_MOUNT_POINT >> calls");
    let told = |calls: usize, state: &str| {
        wait_until("the program has run", || lines(&volume, "calls").len() >= calls);
        let expected = format!("{state} {}", volume.point.display());
        assert_eq!(lines(&volume, "calls")[calls - 1..], [expected]);
        serde_json::from_str::<Value>(&lines(&volume, "heard").concat()).unwrap()
    };
    let mount = volume.mount_with("--on-change hook");
    flip_bit(&volume.nodes[1]);
    mount.run("scrub").exits(3);
    let heard = told(1, "degraded");
    assert_eq!(heard["nodes"][1]["state"], "damaged");
    assert_eq!(heard["next"], mount.status()["next"]);
    mount.run("repair").succeeds();
    told(2, "healthy");

    // No one asks: a write finds the loss.
    fs::remove_dir_all(&volume.nodes[2]).unwrap();
    fs::write(mount.join("file"), "contents").unwrap();
    assert_eq!(told(3, "degraded")["nodes"][2]["cause"], "not_found");
    mount.unmount();
    let mount = volume.mount_with("-o on_change=./hook");
    told(4, "degraded");
    mount.unmount();
    assert_eq!(lines(&volume, "calls").len(), 4);
}

#[test]
fn a_program_that_hangs_or_fails_holds_nothing_up() {
    let volume = Volume::new(3, "");
    let hang = "sleep 1000 & echo $! > child; wait";
    write_hook(
        &volume,
        &format!("[ $SECFS_STATE = healthy ] && printf 'no\\033mail' && exit 7; {hang}"),
    );
    let mount = volume.without(&[0], || {
        let mount = volume.mount_with("--on-change hook --on-change-limit 1");
        wait_until("it is killed", || mount.log().contains("beyond its time limit"));
        mount
    });
    let child = lines(&volume, "child")[0].parse().unwrap();
    wait_until("its child has ended too", || !is_running(child));
    mount.run("repair").succeeds();
    wait_until("its failure is logged", || mount.log().contains("7. It said: no\\x1bmail"));
    mount.unmount();

    for (word, problem) in [
        ("missing", "no such program"),
        ("./draft", "chmod +x"),
        ("mount/hook", "lies in the volume"),
    ] {
        let mut command = volume.mount_command(&format!("--on-change {word}"));
        crate::run(&mut command).exits(1).complains(word).complains(problem);
    }
}

#[test]
fn logs_record_scrubs_repairs_reshapes_and_refreshes() {
    let work = ["scrub", "repair", "refresh", "reshape --yes --tolerate 0"];
    let records = [
        "a scrub has begun",
        "the scrub has ended, and the volume is healthy",
        "a repair has begun",
        "the repair has ended",
        "a refresh has begun",
        "a reshape has begun, to 3 nodes with secrecy 1 and tolerance 0",
        "has moved all data",
    ];
    let assert_recorded = |log: &str| {
        records.iter().for_each(|record| assert!(log.contains(record), "{record} in {log}"));
    };
    let volume = Volume::new(3, "");
    let mount = volume.mount();
    work.iter().for_each(|words| drop(mount.run(words).succeeds()));
    assert_recorded(&mount.log());
    mount.unmount();

    privately(|| {
        let system_log = UnixDatagram::bind("/dev/log").unwrap();
        system_log.set_nonblocking(true).unwrap();
        let volume = Volume::new(3, "");
        let mut log = String::new();
        let mut message = [0; 1024];
        for words in work {
            assert!(!volume.run(words).succeeds().stderr.contains("has begun"));
            while let Ok(length) = system_log.recv(&mut message) {
                log += &String::from_utf8_lossy(&message[..length]);
            }
        }
        assert_recorded(&log);
    });
}
