//! Volumes of the first release keep their format until `secfs upgrade`, and their files always.

use std::fs;

use serde_json::json;

use crate::common::Volume;
use crate::fixtures::assert_takes_writes;
use crate::makers::{FAMILIES, make};
use crate::{Tags, assert_tree, named, recover, unpack};

/// Whether the headers list a feature. Its length is at offset 12.
fn lists_a_feature(header: &[u8]) -> bool {
    header[12..14] != [0, 0]
}

fn assert_same_files(volume: &Volume, live: &str, snapshots: &[&str]) {
    let mount = volume.mount();
    assert_tree(&mount, live);
    snapshots.iter().for_each(|name| assert_tree(&mount.join(".snapshots").join(name), name));
    fs::write(mount.join("new"), "new").unwrap();
    mount.unmount();
    let mount = volume.mount();
    assert_eq!(fs::read(mount.join("new")).unwrap(), b"new");
    fs::remove_file(mount.join("new")).unwrap();
    mount.unmount();
    recover(volume, Tags::Checked, "--to out").succeeds();
    assert_tree(&volume.scratch.join("out"), live);
}

fn upgrade(name: &str, live: &str, snapshots: &[&str]) {
    let volume = unpack(name);
    let last = volume.nodes.last().unwrap();
    let newest_commit_bytes = || {
        let newest = named(last, "c-")
            .into_iter()
            .max_by_key(|it| it.file_name().map(Box::<std::ffi::OsStr>::from));
        fs::metadata(newest.unwrap()).unwrap().len()
    };
    let headers = || named(last, "secfs-").into_iter().map(|path| fs::read(path).unwrap());

    assert_same_files(&volume, live, snapshots);
    assert!(!headers().any(|header| lists_a_feature(&header)));
    assert_eq!(newest_commit_bytes() % 4112, 72, "the first release could not read this commit");
    let status = volume.status();
    assert_eq!(status["features"], json!([]));
    assert!(status["upgrade"].as_str().unwrap().starts_with("secfs upgrade "));

    volume.run("upgrade").succeeds().prints("double-commits");
    assert!(headers().all(|header| lists_a_feature(&header)));
    assert_eq!(newest_commit_bytes() % 8192, 0);
    let status = volume.status();
    assert_eq!(
        (&status["features"], &status["upgrade"]),
        (&json!(["double-commits", "journal-files", "signed-locks"]), &json!(null))
    );
    assert_same_files(&volume, live, snapshots);
    volume.run("upgrade").succeeds().prints("already");
}

#[test]
fn every_family_is_upgraded() {
    FAMILIES.iter().for_each(|(name, ..)| upgrade(name, "basic", &[]));
}

#[test]
fn degraded_and_reshaping_volumes_and_snapshots_are_upgraded() {
    upgrade("degraded", "grown", &[]);
    upgrade("reshaping", "grown", &[]);
    upgrade("snapshots", "pruned", &["basic", "grown", "edited"]);
}

#[test]
fn a_node_that_missed_the_upgrade_gets_it_when_it_returns() {
    let volume = unpack("grs");
    volume.without(&[0], || volume.run("upgrade").succeeds());
    volume.run("repair").succeeds();
    let headers = named(&volume.nodes[0], "secfs-");
    assert!(headers.iter().all(|path| lists_a_feature(&fs::read(path).unwrap())));
    volume.without(&[1], || assert_tree(&volume.mount_with("--read-only"), "basic"));
}

#[test]
fn the_one_header_of_an_old_volume_survives_a_flipped_bit() {
    let volume = unpack("grs");
    fs::remove_dir_all(&volume.nodes[0]).unwrap();
    let [header] = &named(&volume.nodes[1], "secfs-")[..] else { panic!("there is one header") };
    let sound = fs::read(header).unwrap();
    // The version, the descriptor, the key share, the tag and the checksum.
    for offset in [8, 20, sound.len() - 60, sound.len() - 40, sound.len() - 1] {
        let mut bytes = sound.clone();
        bytes[offset] ^= 2;
        fs::write(header, bytes).unwrap();
        recover(&volume, Tags::Checked, "--to out").succeeds();
        assert_tree(&volume.scratch.join("out"), "basic");
        volume.run(&format!("extract --to {offset}")).succeeds();
        assert_tree(&volume.scratch.join(offset.to_string()), "basic");
    }
}

#[test]
fn double_commits() {
    for volume in [unpack("double-commits"), make("double-commits")] {
        recover(&volume, Tags::Checked, "--to out").succeeds();
        assert_tree(&volume.scratch.join("out"), "grown");
        volume.run("scrub").exits(3);
        volume.run("repair").exits(3);
        assert_takes_writes(&volume, "grown", &[]);
    }
}

#[test]
fn journal_files() {
    for volume in [unpack("journal-files"), make("journal-files")] {
        assert!(volume.nodes.iter().all(|node| named(node, "journal-").len() == 1));
        for tags in crate::EITHER {
            recover(&volume, tags, "--to out").succeeds();
            assert_tree(&volume.scratch.join("out"), "grown");
        }
        volume.run("extract --to copied").succeeds();
        assert_tree(&volume.scratch.join("copied"), "grown");
        assert_takes_writes(&volume, "grown", &[]);
        assert!(volume.nodes.iter().all(|node| named(node, "journal-").is_empty()));
    }
}
