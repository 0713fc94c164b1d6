//! `scrub`, `repair`, and the command that `status` suggests.

use std::fs;

use crate::common::{paste, run};
use crate::{add_lost_file, assert_whole_without, filled, flip_bit, stored};

#[test]
fn scrub_finds_rot_and_repair_restores_the_very_bytes() {
    let volume = filled(3, "");
    let before = stored(&volume);
    volume.run("scrub").succeeds().prints("healthy");
    flip_bit(&volume.nodes[1]);
    let damaged = stored(&volume);

    let scrub = volume.run("scrub --json").exits(3).json();
    let nodes = scrub["nodes"].as_array().unwrap();
    let bad: Vec<_> = nodes.iter().filter(|node| node["bad_shares"] != 0).collect();
    assert_eq!(bad.len(), 1);
    assert_eq!(bad[0]["path"].as_str(), volume.nodes[1].to_str());
    assert!(damaged == stored(&volume));

    assert!(volume.run("repair --json").succeeds().json()["repaired_bytes"].as_u64() > Some(0));
    let rotten = before.iter().find(|(path, bytes)| damaged[*path] != **bytes).unwrap().1;
    assert!(stored(&volume).values().any(|bytes| bytes == rotten));
    volume.run("scrub").succeeds();
    assert_whole_without(&volume, &[0]);
}

#[test]
fn the_suggested_command_works_as_printed_and_can_be_repeated() {
    for mounted in [false, true] {
        let mut volume = filled(6, "");
        let moved = volume.scratch.join("it's node 1");
        fs::rename(&volume.nodes[1], &moved).unwrap();
        volume.nodes[1] = moved;
        volume.mount().unmount();
        volume.nodes[1..3].iter().for_each(|node| fs::remove_dir_all(node).unwrap());
        let mount = mounted.then(|| volume.mount());

        let next = volume.status()["next"].as_str().unwrap().to_owned();
        volume.run("status").exits(3).prints(&next);
        for _ in 0..2 {
            run(&mut paste(&next)).succeeds();
        }
        volume.run("status").succeeds().prints("Nothing needs doing");
        if let Some(mount) = mount {
            mount.unmount();
        }
        assert_whole_without(&volume, &[0, 5]);
    }
}

#[test]
fn damage_beyond_the_tolerance_is_named_by_path() {
    let volume = filled(3, "");
    add_lost_file(&volume, 2);
    volume.run("scrub").exits(4).prints("  large\n");
    let repair = volume.run("repair --json").exits(4).json();
    assert_eq!(repair["unreadable_paths"], serde_json::json!(["large"]));

    let mount = volume.mount();
    fs::remove_file(mount.join("large")).unwrap();
    mount.unmount();
    volume.run("scrub").succeeds();
}
