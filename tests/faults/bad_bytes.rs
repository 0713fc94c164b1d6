//! Rot, and truncated, empty, missing, swapped and replayed files: in data, metadata and headers.

use std::fs;
use std::path::{Path, PathBuf};

use crate::common::{Scratch, wait_until};
use crate::disks::Image;
use crate::rig::{MIB, RECORD, Rig, contents, figure, flip_bit, named};

/// Spoils files of one kind on the first two nodes. Then scrub must blame just those and change
/// nothing, and the drill must pass.
fn survive(spoil: impl Fn(&Rig, &[PathBuf])) {
    let rig = Rig::new();
    for prefix in ["d-", "c-", "secfs-"] {
        eprintln!("spoiling the files that start with {prefix}");
        rig.nodes[..2].iter().for_each(|node| spoil(&rig, &named(node, prefix)));
        let spoilt = rig.stored();
        let scrub = rig.run("scrub --json").exits(3).json();
        let blamed: Vec<_> =
            (0..6).filter(|&node| figure(&scrub, node, "bad_shares") > 0).collect();
        assert_eq!((blamed, &scrub["margin"]), (vec![0, 1], &0.into()), "{scrub:#}");
        assert!(spoilt == rig.stored(), "scrub changed a node");
        rig.drill("repair");
    }
}

fn survive_in_each(spoil: impl Fn(&Path, Vec<u8>)) {
    survive(|_, files| files.iter().for_each(|path| spoil(path, fs::read(path).unwrap())));
}

/// Flips a bit of the file, and the same in its second half if it holds its bytes twice.
fn flip_in_each_half(path: &Path, bytes: &[u8], offset: impl Fn(&[u8]) -> usize) {
    let (first, second) = bytes.split_at(bytes.len() / 2);
    if first == second {
        flip_bit(path, offset(first));
        flip_bit(path, first.len() + offset(second));
    } else {
        flip_bit(path, offset(bytes));
    }
}

#[test]
fn rot() {
    survive_in_each(|path, bytes| flip_in_each_half(path, &bytes, |copy| copy.len() / 2));
}

#[test]
fn rot_in_the_last_byte() {
    let before_padding = |copy: &[u8]| copy.iter().rposition(|byte| *byte != 0).unwrap();
    survive_in_each(|path, bytes| flip_in_each_half(path, &bytes, before_padding));
}

#[test]
fn rot_under_a_good_copy_in_the_cache() {
    let scratch = Scratch::new();
    let image = Image::mount(&scratch.directory("node0"));
    let rig = Rig::on(scratch);
    for prefix in ["d-", "secfs-"] {
        image.rot(&named(&rig.nodes[0], prefix)[0]);
        let scrub = rig.run("scrub --json").exits(3).json();
        assert_eq!(figure(&scrub, 0, "bad_shares"), 1, "{prefix}: {scrub:#}");
        rig.drill("repair");
    }
}

#[test]
fn truncated_files() {
    survive_in_each(|path, bytes| fs::write(path, &bytes[..bytes.len() / 2]).unwrap());
}

#[test]
fn empty_files() {
    survive_in_each(|path, _| fs::write(path, "").unwrap());
}

#[test]
fn files_with_bytes_added() {
    survive_in_each(|path, bytes| fs::write(path, [bytes, vec![7; RECORD]].concat()).unwrap());
}

#[test]
fn missing_files() {
    survive_in_each(|path, _| fs::remove_file(path).unwrap());
}

#[test]
fn files_of_another_node() {
    let rig = Rig::new();
    for (victim, source) in [(0, 2), (1, 3)].map(|(to, from)| (&rig.nodes[to], &rig.nodes[from])) {
        for path in [named(victim, "d-"), named(victim, "c-")].concat() {
            // A mount writes the commit that it recovers anew, under a name of its own.
            let _ = fs::copy(source.join(path.strip_prefix(victim).unwrap()), path);
        }
    }
    rig.run("scrub").exits(3);
    rig.drill("repair");
}

#[test]
fn files_swapped_within_a_node_and_shares_within_a_file() {
    let rig = Rig::new();
    for prefix in ["d-", "c-"] {
        let files = named(&rig.nodes[0], prefix);
        let bytes = [0, 1].map(|index| fs::read(&files[index]).unwrap());
        (0..2).for_each(|index| fs::write(&files[index], &bytes[1 - index]).unwrap());
        let path = &named(&rig.nodes[1], prefix)[0];
        let mut bytes = fs::read(path).unwrap();
        bytes[..2 * RECORD].rotate_left(RECORD);
        fs::write(path, bytes).unwrap();
    }
    rig.run("scrub").exits(3);
    rig.drill("repair");
}

#[test]
fn old_files_replayed_under_new_names() {
    let mut rig = Rig::new();
    let old = rig.stored();
    let mount = rig.mount();
    rig.write(&mount, "first-2097153", 2 * MIB + 1);
    mount.unmount();
    for node in &rig.nodes[..2] {
        for path in [named(node, "d-"), named(node, "c-")].concat() {
            let length = fs::metadata(&path).unwrap().len() as usize;
            let alike = old.iter().filter(|(other, _)| other.starts_with(node) && **other != path);
            let (_, bytes) = alike.min_by_key(|(_, bytes)| bytes.len().abs_diff(length)).unwrap();
            fs::write(path, bytes).unwrap();
        }
    }
    rig.run("scrub").exits(3);
    rig.drill("repair");
}

#[test]
fn every_node_may_rot_if_no_stripe_loses_more_than_two() {
    let rig = Rig::new();
    let sound = rig.stored();
    for (index, node) in rig.nodes.iter().enumerate() {
        flip_bit(&named(node, "d-")[0], index / 2 * RECORD);
    }
    rig.drill("repair");
    for node in &rig.nodes {
        let mended = fs::read(&named(node, "d-")[0]).unwrap();
        assert!(sound.iter().any(|(path, bytes)| path.starts_with(node) && *bytes == mended));
    }
}

#[test]
fn a_read_counts_bad_shares_and_has_them_healed() {
    let rig = Rig::new();
    let mount = rig.mount();
    let path = &named(&rig.nodes[0], "d-")[0];
    let sound = fs::read(path).unwrap();
    fs::write(path, vec![0; sound.len()]).unwrap();
    rig.read_all(&mount);
    let status = mount.status();
    assert!(figure(&status, 0, "errors") > 0 && figure(&status, 1, "errors") == 0, "{status:#}");
    wait_until("the file is replaced", || !path.exists());
    mount.unmount();
    assert!(contents(&rig.nodes[0]).values().any(|bytes| *bytes == sound));
    rig.assert_whole();
}

#[test]
fn a_scrub_by_the_daemon_mends_nothing() {
    let rig = Rig::new();
    let mount = rig.mount();
    let path = &named(&rig.nodes[0], "d-")[0];
    flip_bit(path, 0);
    for _ in 0..2 {
        assert_eq!(figure(&mount.run("scrub --json").exits(3).json(), 0, "bad_shares"), 1);
        rig.assert_status(3, 1, &["damaged", "healthy"]);
    }
    rig.follow_advice().succeeds();
    assert!(!path.exists());
    mount.unmount();
    rig.assert_whole();
}

#[test]
fn foreign_files_are_left_alone() {
    let rig = Rig::new();
    let data = &named(&rig.nodes[0], "d-")[0];
    let foreign = [rig.nodes[0].join("desktop.ini"), data.with_extension("conflicted copy")];
    foreign.iter().for_each(|path| fs::write(path, "not ours").unwrap());
    rig.run("scrub").succeeds();
    rig.drill("repair");
    assert!(foreign.iter().all(|path| path.exists()));
}
