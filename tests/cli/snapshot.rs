//! `snapshot`, mounted and not.

use std::fs;

use crate::common::assert_same_tree;
use crate::filled;

#[test]
fn snapshots_are_made_listed_and_deleted_whether_mounted_or_not() {
    let volume = filled(3, "");
    volume.run("snapshot create first").succeeds();
    let mount = volume.mount();
    fs::remove_dir_all(mount.join("tree")).unwrap();
    mount.run("snapshot create second").succeeds();
    assert_same_tree(&volume.scratch.join("tree"), &mount.join(".snapshots/first/tree"));

    let listed = mount.run("snapshot list --json").succeeds().json();
    assert_eq!(listed["snapshots"][0]["name"], "first");
    assert!(listed["snapshots"][0]["freed_bytes"].as_u64() > Some(700_000));
    assert_eq!(listed["snapshots"][1]["freed_bytes"], 0);
    mount.run("snapshot delete first").succeeds();
    assert!(!mount.join(".snapshots/first").exists());
    mount.unmount();

    assert!(!volume.run("snapshot list").succeeds().prints("second").stdout.contains("first"));
    volume.run("snapshot create second").exits(1).complains("exists");
    volume.run("snapshot delete first").exits(1).complains("no snapshot");
    for name in [".", "..", "a/b", &"n".repeat(256)] {
        volume.run(&format!("snapshot create {name}")).exits(1).complains("name");
    }
    volume.run(&format!("snapshot create {}", "n".repeat(255))).succeeds();
}
