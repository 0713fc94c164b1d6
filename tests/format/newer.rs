//! Volumes that a later release has written to.

use std::fs;

use aws_lc_rs::digest::{SHA256, digest};

use crate::common::{Volume, files_under, run};
use crate::{EITHER, assert_tree, forge, named, recover, unpack};

/// The version is at offset 8 of a header, and the length of the features at 12.
fn edit_header(volume: &Volume, node: usize, edit: impl Fn(&mut Vec<u8>)) {
    let path = &named(&volume.nodes[node], "secfs-")[0];
    let mut header = fs::read(path).unwrap();
    header.truncate(header.len() - 32);
    edit(&mut header);
    fs::write(path, [&header, digest(&SHA256, &header).as_ref()].concat()).unwrap();
}

#[track_caller]
fn assert_refused(volume: &Volume, naming: &str) {
    let before = volume.nodes.iter().map(|node| files_under(node)).collect::<Vec<_>>();
    for flags in ["", "--read-only"] {
        run(&mut volume.mount_command(flags)).exits(1).complains(naming).complains("Upgrade");
    }
    for words in ["status", "scrub", "repair", "refresh", "extract --to out"] {
        volume.run(words).exits(1).complains(naming);
    }
    EITHER
        .into_iter()
        .for_each(|tags| drop(recover(volume, tags, "--to out").exits(1).complains(naming)));
    assert_eq!(before, volume.nodes.iter().map(|node| files_under(node)).collect::<Vec<_>>());
}

#[test]
fn a_newer_version_on_one_node_is_refused_by_number_and_directory() {
    let volume = unpack("grs");
    edit_header(&volume, 3, |header| header[8] = 7);
    assert_refused(&volume, "format 7");
    volume.run("scrub").complains("node3");
    volume.without(&[3], || volume.run("scrub").exits(3));
}

#[test]
fn an_unknown_feature_in_the_headers_is_refused_by_name() {
    let volume = unpack("grs");
    for node in 0..volume.nodes.len() {
        edit_header(&volume, node, |header| drop(header.splice(12..14, *b"\x0b\0time-travel")));
    }
    assert_refused(&volume, "\"time-travel\"");
}

#[test]
fn an_unknown_feature_in_a_commit_is_refused_by_name() {
    let volume = unpack("grs");
    forge(&volume, "+quotas,compression", &[]);
    assert_refused(&volume, "\"compression\"");
}

#[test]
fn a_feature_that_only_writers_need_leaves_the_volume_readable() {
    let volume = unpack("grs");
    // A record of the log with the tag 128, and one more byte.
    forge(&volume, "+quotas", &[5, 0, 0, 0, 128, 0]);
    run(&mut volume.mount_command("")).exits(1).complains("+quotas").complains("--read-only");
    volume.run("repair").exits(1).complains("+quotas");

    let mount = volume.mount_with("--read-only");
    assert_tree(&mount, "basic");
    mount.unmount();
    recover(&volume, EITHER[0], "--to out").succeeds();
    assert_tree(&volume.scratch.join("out"), "basic");
}
