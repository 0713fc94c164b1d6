//! secfs and the Python reader get the stored tree out of every fixture, and out of the same
//! volumes as today's secfs makes them.

use std::fs;

use crate::common::Volume;
use crate::makers::make;
use crate::{EITHER, assert_tree, named, recover, unpack};

/// `live` and each of `snapshots` are the names of manifests.
fn assert_all_read(volume: &Volume, live: &str, snapshots: &[&str]) {
    let mount = volume.mount_with("--read-only");
    assert_tree(&mount, live);
    assert_eq!(fs::read_dir(mount.join(".snapshots")).unwrap().count(), snapshots.len());
    snapshots.iter().for_each(|name| assert_tree(&mount.join(".snapshots").join(name), name));
    mount.unmount();

    let out = volume.scratch.join("out");
    let chosen = snapshots.iter().map(|name| (format!("--to out --snapshot {name}"), *name));
    for (words, manifest) in chosen.chain([("--to out".into(), live)]) {
        let _ = fs::remove_dir_all(&out);
        volume.run(&format!("extract {words}")).succeeds();
        assert_tree(&out, manifest);
        for tags in EITHER {
            recover(volume, tags, &words).succeeds();
            assert_tree(&out, manifest);
        }
    }
}

pub fn assert_takes_writes(volume: &Volume, live: &str, snapshots: &[&str]) {
    let mount = volume.mount();
    fs::write(mount.join("new"), "new").unwrap();
    mount.unmount();
    let mount = volume.mount();
    assert_eq!(fs::read(mount.join("new")).unwrap(), b"new");
    fs::remove_file(mount.join("new")).unwrap();
    mount.unmount();
    assert_all_read(volume, live, snapshots);
}

fn family(name: &str) {
    let volume = unpack(name);
    let status = volume.status();
    assert_eq!(status["code"]["family"], name);
    volume.run("scrub").succeeds();
    volume.run("audit").succeeds();
    assert_all_read(&volume, "basic", &[]);
    let lost = Vec::from_iter(0..status["tolerate"].as_u64().unwrap() as usize);
    volume.without(&lost, || assert_all_read(&volume, "basic", &[]));
    assert_takes_writes(&volume, "basic", &[]);
}

macro_rules! for_each_family {
    ($($name:ident),+) => {$(
        #[test]
        fn $name() {
            family(&stringify!($name).replace('_', "-"));
        }
    )+};
}

for_each_family!(grs, grs_anchored, grs_wide, cyclic, reed_muller, random);

#[test]
fn degraded() {
    for mut volume in [unpack("degraded"), make("degraded")] {
        assert_eq!(volume.run("scrub --json").exits(3).json()["margin"], 1);
        assert_all_read(&volume, "grown", &[]);
        volume.run("repair --onto new").succeeds();
        volume.nodes.splice(3.., [volume.scratch.join("new")]);
        assert_takes_writes(&volume, "grown", &[]);
    }
}

#[test]
fn snapshots() {
    for volume in [unpack("snapshots"), make("snapshots")] {
        assert!(!named(&volume.nodes[0], "k-").is_empty(), "there is no checkpoint");
        volume.run("scrub").succeeds();
        assert_eq!(
            recover(&volume, EITHER[0], "--list-snapshots").stdout,
            "basic\ngrown\nedited\n"
        );
        assert_all_read(&volume, "pruned", &["basic", "grown", "edited"]);
        assert_takes_writes(&volume, "pruned", &["basic", "grown", "edited"]);
    }
}

#[test]
fn reshaping() {
    for mut volume in [unpack("reshaping"), make("reshaping")] {
        let reshape = &volume.status()["reshape"];
        assert!(reshape["moved_bytes"] != 0 && reshape["remaining_bytes"].as_u64() > Some(0));
        assert_all_read(&volume, "grown", &[]);
        volume.without(&[1], || assert_all_read(&volume, "grown", &[]));
        volume.run("reshape").succeeds();
        assert_eq!(fs::read_dir(volume.nodes.remove(0)).unwrap().count(), 0);
        assert_takes_writes(&volume, "grown", &[]);
    }
}
