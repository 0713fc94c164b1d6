//! `mount --snapshots`, with a daemon whose clock the test sets.

use std::fs;

use crate::common::{Volume, wait_until};

/// The daemon reads the time from this file whenever it asks for it.
fn set_clock(volume: &Volume, time: &str) {
    let draft = volume.scratch.join("clock.new");
    fs::write(&draft, format!("{time}:00:00")).unwrap();
    fs::rename(draft, volume.scratch.join("clock")).unwrap();
}

fn with_clock() -> Volume {
    let mut volume = Volume::new(3, "");
    let library =
        format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
    let variables = [
        ("LD_PRELOAD", library.into()),
        ("FAKETIME_TIMESTAMP_FILE", volume.scratch.join("clock").into()),
        ("FAKETIME_NO_CACHE", "1".into()),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into()),
        ("TZ", "UTC".into()),
    ];
    volume.environment = variables.map(|(name, value)| (name.into(), value)).to_vec();
    volume
}

/// The names, with a star after those that the schedule made.
fn listed(volume: &Volume) -> String {
    let listed = volume.run("snapshot list --json").succeeds().json();
    let names = listed["snapshots"].as_array().unwrap().iter().map(|snapshot| {
        let star = if snapshot["scheduled"] == true { "*" } else { "" };
        format!("{}{star}", snapshot["name"].as_str().unwrap().trim_start_matches("auto-"))
    });
    names.collect::<Vec<_>>().join(" ")
}

#[test]
fn a_schedule_takes_and_expires_its_own_snapshots_and_no_others() {
    let volume = with_clock();
    set_clock(&volume, "2031-05-01 09");
    volume.run("snapshot create auto-2031-05-01-090000").succeeds();
    let mount = volume.mount_with("--snapshots hourly=2,daily=2");
    assert_eq!(listed(&volume), "2031-05-01-090000 2031-05-01-090000.2*");
    fs::write(mount.join("file"), "morning").unwrap();
    set_clock(&volume, "2031-05-01 10");
    let taken = mount.join(".snapshots/auto-2031-05-01-100000/file");
    wait_until("the next is taken", || taken.exists());
    assert_eq!(fs::read(taken).unwrap(), b"morning");
    assert!(mount.log().contains("the schedule has taken 1"));
    mount.unmount();

    for (time, expected) in [
        ("2031-05-01 10", "2031-05-01-090000.2* 2031-05-01-100000*"),
        ("2031-06-20 07", "2031-05-01-100000* 2031-06-20-070000*"),
        ("2031-06-20 08", "2031-05-01-100000* 2031-06-20-070000* 2031-06-20-080000*"),
        (
            "2001-01-01 00",
            "2031-05-01-100000* 2031-06-20-070000* 2031-06-20-080000* 2001-01-01-000000*",
        ),
    ] {
        set_clock(&volume, time);
        volume.mount_with("-o nodev,snapshots=hourly=2,daily=2,nosuid").unmount();
        assert_eq!(listed(&volume), format!("2031-05-01-090000 {expected}"));
    }
    // The mark of a schedule outlasts a checkpoint.
    volume.run("refresh").succeeds();
    volume.run("snapshot prune --scheduled-only --keep-yearly 1").succeeds();
    assert_eq!(listed(&volume), "2031-05-01-090000 2031-06-20-080000* 2001-01-01-000000*");
}
