//! Compact volumes and those with a passphrase, as stored and as today's secfs makes them.

use std::fs;

use crate::common::Volume;
use crate::makers::make;
use crate::{Tags, assert_tree, named, recover, unpack};

#[track_caller]
pub fn assert_both_read(volume: &Volume) {
    let out = volume.scratch.join("out");
    recover(volume, Tags::Checked, "--to out").succeeds();
    assert_tree(&out, "grown");
    let mount = volume.mount_with("--read-only");
    assert_tree(&mount, "grown");
    mount.unmount();
}

/// The first release refuses a feature that it does not know, by the name in a header.
fn lists_first(volume: &Volume, feature: &str) -> bool {
    let headers = volume.nodes.iter().flat_map(|node| named(node, "secfs-"));
    headers.map(|path| fs::read(path).unwrap()).any(|it| it[14..].starts_with(feature.as_bytes()))
}

#[test]
fn compact() {
    for mut volume in [unpack("compact"), make("compact")] {
        assert!(lists_first(&volume, "compact") && !named(&volume.nodes[0], "k-").is_empty());
        assert_both_read(&volume);
        volume.without(&[2], || assert_both_read(&volume));
        recover(&volume, Tags::Unchecked, "--to out").exits(1).complains("is encrypted");
        volume.run("repair --onto new").succeeds();
        volume.nodes.splice(..2, [volume.scratch.join("new")]);
        assert_both_read(&volume);
    }
}

#[test]
fn passphrase() {
    for mut volume in [unpack("passphrase"), unpack("signed-locks"), make("signed-locks")] {
        assert!(lists_first(&volume, "passphrase"));
        assert!(volume.status()["reshape"]["remaining_bytes"].as_u64() > Some(0));
        assert_both_read(&volume);
        volume.types("an earlier one");
        recover(&volume, Tags::Checked, "--to out").exits(1).complains("is wrong");
        volume.passphrase_file = None;
        recover(&volume, Tags::Checked, "--to out").exits(1).complains("--passphrase-file");
        volume.types("\u{feff}cre\u{300}me bru\u{302}le\u{301}e\r\n");
        volume.without(&[1], || assert_both_read(&volume));
        volume.types(fs::read(volume.scratch.join("recovery-key")).unwrap());
        volume.run("reshape").succeeds();
        assert_both_read(&volume);
    }
}
