//! More damage than the code tolerates.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use serde_json::json;

use crate::common::run;
use crate::rig::{MIB, RECORD, Rig, flip_bit, named};

const LARGEST: &str = "first-2097153";

#[test]
fn a_lost_stripe_costs_one_file_which_can_be_deleted() {
    let mut rig = Rig::new();
    rig.nodes[..3].iter().for_each(|node| flip_bit(&named(node, "d-")[0], 100 * RECORD));
    let scrub = rig.run("scrub --json").exits(4).json();
    assert_eq!(scrub["unreadable_paths"], json!([LARGEST]));
    assert_eq!(scrub["unreadable_bytes"], 8192);
    rig.run("extract --to out").exits(4);
    assert!(rig.scratch.join("out/first-300000").exists());

    let mount = rig.mount();
    assert_eq!(rig.unreadable(&mount), [LARGEST]);
    mount.run("repair").exits(4).prints(LARGEST);
    mount.run("status").exits(4);
    let file = File::open(mount.join(LARGEST)).unwrap();
    // Which two depends on the order in which the kernel's writes arrived.
    let fails = |block: &u64| file.read_exact_at(&mut [0; 4096], block * 4096).is_err();
    assert_eq!((0..512).filter(fails).count(), 2);
    drop(file);

    rig.write(&mount, "writing goes on", MIB);
    rig.delete(&mount, LARGEST);
    rig.drill_mounted(mount, "repair");
}

#[test]
fn what_is_unreadable_is_kept_until_its_shares_return() {
    let mut rig = Rig::new();
    let files: Vec<_> = rig.nodes[..3].iter().map(|node| named(node, "d-").remove(0)).collect();
    let saved = fs::read(&files[2]).unwrap();
    files.iter().for_each(|path| fs::remove_file(path).unwrap());
    rig.run("status").exits(4);

    let mount = rig.mount();
    assert_eq!(rig.unreadable(&mount), [LARGEST]);
    rig.write(&mount, "writing goes on", MIB);
    mount.run("repair").exits(4);
    mount.unmount();
    rig.run("repair").exits(4);

    fs::write(&files[2], saved).unwrap();
    rig.drill("repair");
}

#[test]
fn a_damaged_file_can_be_overwritten_and_a_snapshot_of_it_is_named() {
    let mut rig = Rig::new();
    rig.run("snapshot create old").succeeds();
    rig.nodes[..3].iter().for_each(|node| fs::remove_file(&named(node, "d-")[0]).unwrap());
    let mount = rig.mount();
    rig.write(&mount, LARGEST, MIB);
    let scrub = mount.run("scrub --json").exits(4).json();
    assert_eq!(scrub["unreadable_paths"], json!([format!(".snapshots/old/{LARGEST}")]));
    mount.run("snapshot delete old").succeeds();
    rig.drill_mounted(mount, "repair");
}

#[test]
fn lost_metadata_is_a_refusal_and_never_an_older_tree() {
    let mut rig = Rig::new();
    let mount = rig.mount();
    // A run of the journal that is too long for later commits to repeat.
    (0..500).for_each(|index| fs::create_dir(mount.join(index.to_string())).unwrap());
    rig.write(&mount, "early", 0);
    rig.write(&mount, "last", 100);
    mount.unmount();
    let sound = rig.stored();
    let mut commits = named(&rig.nodes[0], "c-");
    commits.sort();

    let mut refusals = 0;
    for commit in &commits {
        let name = commit.strip_prefix(&rig.nodes[0]).unwrap();
        let copies = || rig.nodes[..3].iter().map(|node| node.join(name));
        copies().for_each(|path| fs::write(path, "").unwrap());
        if rig.status()["error"].is_null() {
            // It held nothing but file data, or nothing at all.
            let mount = rig.mount_with("--read-only");
            assert!(rig.unreadable(&mount).len() <= 1);
            mount.unmount();
        } else {
            run(&mut rig.mount_command("")).exits(1).complains("Bring back");
            refusals += 1;
        }
        copies().for_each(|path| fs::write(&path, &sound[&path]).unwrap());
    }
    assert!(refusals > 0);
    rig.drill("repair");
}

#[test]
fn a_running_mount_writes_lost_metadata_anew() {
    let rig = Rig::new();
    let mount = rig.mount();
    let mut commits = named(&rig.nodes[0], "c-");
    commits.sort();
    let name = commits.last().unwrap().strip_prefix(&rig.nodes[0]).unwrap();
    rig.nodes[..3].iter().for_each(|node| flip_bit(&node.join(name), 0));
    rig.drill_mounted(mount, "repair");
}
