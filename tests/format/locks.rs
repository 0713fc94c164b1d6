//! The unsigned locks of release 1.1, and how they come to be signed.

use std::fs;
use std::path::PathBuf;

use crate::ciphers::assert_both_read;
use crate::common::Volume;
use crate::{Tags, named, recover, unpack};

const WORDS: &str = "crème brûlée";
const OLD_KIND: &str = "the lock is of the old kind";

fn headers(volume: &Volume) -> Vec<(PathBuf, Vec<u8>)> {
    let paths = volume.nodes.iter().flat_map(|node| named(node, "secfs-"));
    paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

fn lists_the_feature(header: &[u8]) -> bool {
    header.windows(12).any(|it| it == b"signed-locks")
}

fn recovery_key(volume: &Volume) -> Vec<u8> {
    fs::read(volume.scratch.join("recovery-key")).unwrap()
}

/// Whether `typed` opens the volume only with a warning.
#[track_caller]
fn warns(volume: &mut Volume, typed: impl AsRef<[u8]>) -> bool {
    volume.types(typed);
    volume.run("snapshot list").succeeds().stderr.contains(OLD_KIND)
}

#[test]
fn an_old_lock_stays_until_the_upgrade_and_keeps_its_recovery_key() {
    let mut volume = unpack("passphrase");
    let key = recovery_key(&volume);
    let mount = volume.mount_with("--read-only");
    assert!(mount.warnings.contains(OLD_KIND) && mount.warnings.contains("secfs upgrade"));
    mount.unmount();
    recover(&volume, Tags::Checked, "--to out").succeeds().complains(OLD_KIND);
    fs::write(volume.scratch.join("new"), "another").unwrap();
    volume.run("passphrase change --new-passphrase-file new").succeeds().complains("upgrade");
    assert!(warns(&mut volume, "another"));
    assert!(!headers(&volume).iter().any(|(_, header)| lists_the_feature(header)));
    assert!(volume.status()["upgrade"].is_string());

    let upgraded = volume.run("upgrade").succeeds().prints("The passphrase has signed");
    upgraded.complains("the recovery key still works");
    assert!(headers(&volume).iter().all(|(_, header)| lists_the_feature(header)));
    assert!(volume.status()["upgrade"].is_null());
    volume.run("status").prints("Recovery key");
    volume.run("refresh").succeeds();
    assert!(!warns(&mut volume, "another") && warns(&mut volume, &key));
    assert_both_read(&volume);

    volume.run("upgrade").succeeds().prints("The recovery key has signed");
    assert!(!warns(&mut volume, &key) && !warns(&mut volume, "another"));
    assert_eq!(recover(&volume, Tags::Checked, "--to out").succeeds().stderr, "");
    assert_eq!(volume.run("upgrade").succeeds().prints("Nothing was changed").stderr, "");
}

#[test]
fn an_upgrade_that_reached_one_header_or_missed_a_node_is_completed() {
    let mut volume = unpack("passphrase");
    volume.run("reshape").succeeds();
    let old = headers(&volume);
    volume.without(&[2], || volume.run("upgrade").succeeds());
    let [kept, others @ ..] = &headers(&volume)[..] else { panic!("there are headers") };
    assert!(lists_the_feature(&kept.1));
    others.iter().for_each(|(path, _)| fs::remove_file(path).unwrap());
    old.iter().for_each(|(path, header)| fs::write(path, header).unwrap());
    assert!(!warns(&mut volume, WORDS));

    volume.run("repair").succeeds();
    assert!(headers(&volume).iter().all(|(_, header)| lists_the_feature(header)));
    let without_first = volume.without(&[0], || volume.run("snapshot list").succeeds());
    assert!(!without_first.stderr.contains(OLD_KIND));
    assert_both_read(&volume);
}

#[test]
fn a_mounted_volume_has_its_lock_signed_only_with_the_passphrase() {
    let mut volume = unpack("passphrase");
    let mount = volume.mount();
    mount.run("upgrade").succeeds().prints("signed-locks").complains("old kind");
    mount.run("upgrade").exits(1).complains("nothing was changed");
    assert!(mount.status()["upgrade"].is_string());
    mount.run("upgrade --passphrase-file recovery-key").succeeds().complains("old kind");
    mount.run("upgrade --passphrase-file passphrase").succeeds();
    mount.unmount();
    let key = recovery_key(&volume);
    assert!(!warns(&mut volume, WORDS) && !warns(&mut volume, key));
}

#[test]
fn a_passphrase_that_is_set_before_the_upgrade_gets_an_old_lock() {
    let mut volume = unpack("compact");
    volume.types(WORDS);
    volume.run("passphrase set").succeeds().complains("secfs upgrade");
    assert!(!headers(&volume).iter().any(|(_, header)| lists_the_feature(header)));
    assert!(warns(&mut volume, WORDS));
}
