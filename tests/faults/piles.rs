//! Nothing piles up on a node, and a volume on which things have piled up still opens.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use crate::common::{files_under, wait_until};
use crate::disks::remount;
use crate::rig::{Rig, named, three_and_six};

fn folders_in(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.is_dir()).collect()
}

#[test]
fn thousands_of_commits_leave_few_files_and_no_empty_folder() {
    three_and_six(|count| {
        let rig = Rig::on_tmpfs(count, "256m");
        let mount = rig.mount();
        let database = File::create(mount.join("database")).unwrap();
        // That is enough serials to fill a folder of objects and leave it behind.
        for round in 0..4400u32 {
            database.write_all_at(&round.to_le_bytes(), 0).unwrap();
            database.sync_all().unwrap();
        }
        drop(database);
        mount.unmount();
        for node in &rig.nodes {
            assert!(files_under(node).len() < 300, "{:?}", files_under(node));
            for folder in folders_in(&folders_in(node)[0]) {
                assert!(!files_under(&folder).is_empty(), "{folder:?} is empty");
            }
        }
        rig.assert_whole();
    });
}

#[test]
fn a_mount_that_waits_for_a_quorum_leaves_no_trail_of_claims() {
    three_and_six(|count| {
        let rig = Rig::on_tmpfs(count, "256m");
        let read_only = &rig.nodes[1..];
        read_only.iter().for_each(|node| remount(node.parent().unwrap(), "ro"));
        let mount = rig.mount();
        // Each repair makes it try again at once.
        for _ in 0..12 {
            mount.run("repair").exits(1);
            thread::sleep(Duration::from_millis(50));
        }
        assert!(named(&rig.nodes[0], "claim-").len() <= 3, "{:?}", named(&rig.nodes[0], "claim-"));
        read_only.iter().for_each(|node| remount(node.parent().unwrap(), "rw"));
        rig.drill_mounted(mount, "repair");
    });
}

#[test]
fn piles_from_an_earlier_release_are_cleared_away() {
    three_and_six(|count| {
        let rig = Rig::on_tmpfs(count, "256m");
        let claim = named(&rig.nodes[0], "claim-").remove(0);
        let (claim, _copy) = claim.to_str().unwrap().rsplit_once('-').unwrap();
        let layout = folders_in(&rig.nodes[0]).remove(0);
        for number in 1..5000 {
            File::create(format!("{claim}-{number:x}")).unwrap();
            fs::create_dir(layout.join(format!("{number:06x}"))).unwrap();
        }
        let mount = rig.mount();
        wait_until("the piles are gone", || {
            folders_in(&layout).len() == 1 && named(&rig.nodes[0], "claim-").len() == 1
        });
        rig.drill_mounted(mount, "repair");
    });
}
