//! `snapshot`, mounted and not.

use std::fs;

use serde_json::json;

use crate::common::{Mapping, Volume, assert_same_tree};
use crate::{filled, sh, stored};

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

#[test]
fn diff_tells_each_kind_of_change_by_path() {
    let volume = Volume::new(3, "");
    let mount = volume.mount();
    sh(
        &mount,
        "mkdir -p folder/deep gone again; ln -s a link
        for name in same read edited saved mode moved both masked noted mapped one undone \
            folder/deep/file gone/file again/file; do echo old > $name; done
        ln one two",
    );
    let mapping = Mapping::new(&mount.join("mapped"), 4);
    mount.run("snapshot create old").succeeds();
    assert_eq!(mount.run("snapshot diff old").succeeds().stdout, "");
    sh(
        &mount,
        r#"cat read; touch -a read; echo new >> edited; echo new > draft; mv draft saved
        chmod 600 mode; mv moved folder/; mv both b; echo new > b; echo new > one
        echo new > masked; touch -r .snapshots/old/masked masked; setfattr -n user.a -v b noted
        mv undone away; mv away undone; mv folder renamed; ln -sf b link; ln same third
        rm -r gone again; mkdir again; echo new > again/file; mkdir -p new/sub; chmod 700 .
        touch $'evil\n\e[2J\xff'"#,
    );
    mapping.store(0, b"n");

    let expected = json!({
        "added": ["evil\\x0a\\x1b[2J\\xff", "new", "new/sub", "third"],
        "removed": ["gone", "gone/file"],
        "changed": [
            ".", "again/file", "b", "edited", "link", "mapped", "masked", "mode", "noted", "one",
            "saved", "two",
        ],
        "renamed": [
            {"from": "both", "to": "b"},
            {"from": "folder", "to": "renamed"},
            {"from": "moved", "to": "renamed/moved"},
        ],
    });
    assert_eq!(mount.run("snapshot diff --json old").succeeds().json(), expected);
    let text = mount.run("snapshot diff old").succeeds().prints("renamed  both -> b\n");
    assert_eq!(text.prints("added    evil\\x0a\\x1b[2J\\xff\n").stdout.lines().count(), 21);
    mount.run("snapshot create new").succeeds();
    fs::write(mount.join("later"), "").unwrap();
    drop(mapping);
    mount.unmount();

    let before = stored(&volume);
    assert_eq!(volume.run("snapshot diff --json --to new old").succeeds().json(), expected);
    let back = volume.run("snapshot diff --json --to old new").succeeds().json();
    assert_eq!(back["removed"], expected["added"]);
    volume.run("snapshot diff --to nwe old").exits(1).complains("no snapshot nwe");
    assert!(before == stored(&volume));
}

#[test]
fn prune_deletes_all_but_those_that_are_kept() {
    let volume = Volume::new(3, "");
    let mount = volume.mount();
    for name in ["d", "c", "b\x1b", "a"] {
        mount.run(&format!("snapshot create {name}")).succeeds();
    }
    mount
        .run("snapshot prune --keep-last 1 --scheduled-only")
        .succeeds()
        .prints("Kept 4 snapshots");
    mount.run("snapshot prune --keep-last 3").succeeds().prints("Deleted .snapshots/d\n");
    assert!(!mount.join(".snapshots/d").exists());
    mount.unmount();

    let before = stored(&volume);
    let dry = volume.run("snapshot prune --json --keep-last 1 --dry-run").succeeds().json();
    assert_eq!(dry, json!({"deleted": ["c", "b\\x1b"], "kept": ["a"], "dry_run": true}));
    assert!(before == stored(&volume));
    volume.run("snapshot prune --keep-last 2").succeeds().prints("Kept 2 snapshots");
    let left = volume.run("snapshot list --json").succeeds().json();
    assert_eq!(left["snapshots"].as_array().unwrap().len(), 2);
}
