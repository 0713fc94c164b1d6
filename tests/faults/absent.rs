//! Nodes that vanish, turn into empty directories or change places.

use std::fs;

use crate::common::{Scratch, command, detach, run, wait_until};
use crate::rig::{MIB, Rig, contents, named, states};

#[test]
fn nodes_lost_before_mounting_are_rebuilt_with_their_very_bytes() {
    let rig = Rig::new();
    let lost = [0, 1].map(|index| rig.take_away(index));
    rig.assert_status(3, 0, &["missing", "missing", "healthy"]);
    rig.run("scrub").exits(3);
    rig.run("repair").exits(3);
    rig.read_all_without(&[]);
    rig.follow_advice().succeeds();

    for (old, new) in lost.iter().zip(&rig.nodes) {
        let rebuilt = contents(new);
        // Claims and commits without data are replaced by every mount.
        for path in [named(old, "secfs-"), named(old, "d-")].concat() {
            let twin = rebuilt.get(&new.join(path.strip_prefix(old).unwrap()));
            assert!(twin == Some(&fs::read(&path).unwrap()), "{path:?} was not rebuilt");
        }
    }
    assert!(rig.assert_status(0, 2, &["healthy"; 6])["next"].is_null());
    rig.assert_whole();
}

#[test]
fn nodes_deleted_under_a_mount_are_rebuilt_elsewhere() {
    let mut rig = Rig::new();
    let mount = rig.mount();
    rig.read_all(&mount);
    rig.nodes[..2].iter().for_each(|node| fs::remove_dir_all(node).unwrap());
    rig.write(&mount, "meanwhile", MIB);
    rig.assert_status(3, 0, &["missing", "missing"]);
    assert!(!rig.nodes[0].exists() && !rig.nodes[1].exists());

    (rig.nodes[0], rig.nodes[1]) = (rig.scratch.join("new0"), rig.scratch.join("new1"));
    rig.drill_mounted(mount, "repair --onto new0 --onto new1");
}

#[test]
fn nothing_is_written_where_a_disk_has_dropped() {
    let scratch = Scratch::new();
    let (disk, point) = (scratch.directory("disk"), scratch.directory("node0"));
    let plug_in = || run(command("mount").arg("--bind").arg(&disk).arg(&point)).succeeds();
    plug_in();
    let mut rig = Rig::on(scratch);
    let mount = rig.mount();
    rig.write(&mount, "before", MIB);
    detach(&point);
    // The other is emptied in place, so that its descriptors stay good.
    run(command("find").arg(&rig.nodes[1]).args(["-mindepth", "1", "-delete"])).succeeds();

    rig.write(&mount, "while mounted", MIB);
    mount.run("repair").exits(3);
    mount.unmount();
    let mount = rig.mount();
    assert!(mount.warnings.contains("node0"), "{}", mount.warnings);
    rig.write(&mount, "after mounting again", 100);
    rig.assert_status(3, 0, &["missing", "missing"]);
    for node in &rig.nodes[..2] {
        assert_eq!(fs::read_dir(node).unwrap().count(), 0, "{node:?} was written to");
    }

    plug_in();
    wait_until("the disk has caught up", || states(&mount.status())[0] == "healthy");
    rig.drill_mounted(mount, "repair --onto node1");
}

#[test]
fn directories_may_change_places() {
    let mut rig = Rig::new();
    let swap = |rig: &Rig, first, second| {
        let taken = [first, second].map(|index| rig.take_away(index));
        rig.put_back(first, &taken[1]);
        rig.put_back(second, &taken[0]);
    };
    swap(&rig, 0, 3);
    rig.assert_status(0, 2, &["healthy"; 6]);

    let mount = rig.mount();
    swap(&rig, 0, 1);
    rig.write(&mount, "after the swap", MIB);
    rig.drill_mounted(mount, "repair");
}

#[test]
fn four_directories_that_change_places_under_a_mount_are_found_again() {
    let mut rig = Rig::new();
    let mount = rig.mount();
    let taken = [0, 1, 2, 3].map(|index| rig.take_away(index));
    (0..4).for_each(|index| rig.put_back(index, &taken[(index + 1) % 4]));
    wait_until("all reads again", || rig.unreadable(&mount).is_empty());
    rig.write(&mount, "after the shuffle", MIB);
    rig.drill_mounted(mount, "repair");
}

#[test]
fn too_few_nodes_are_refused_by_name_and_left_alone() {
    let rig = Rig::new();
    let before = rig.stored();
    rig.without(&[0, 1, 2], || {
        let refusal = run(&mut rig.mount_command("")).exits(1);
        refusal.complains("found 3 of 6, and 4 are needed").complains("node2");
        for words in ["status", "scrub", "repair", "repair --onto new", "extract --to out"] {
            rig.run(words).exits(4);
        }
    });
    assert!(before == rig.stored() && !rig.scratch.join("new").exists());
    rig.drill("repair");
}

#[test]
fn a_mount_with_too_few_nodes_recovers_by_itself() {
    let mut rig = Rig::new();
    let mount = rig.mount();
    let taken = [0, 1, 2].map(|index| rig.take_away(index));
    let error = rig.try_write(&mount, "refused", MIB).unwrap_err();
    assert!(matches!(error.raw_os_error(), Some(libc::EROFS | libc::EIO)), "{error}");
    let status = rig.assert_status(4, -1, &["missing"; 3]);
    assert!(status["read_only_reason"].as_str().unwrap().contains("too few nodes"));
    assert!(rig.unreadable(&mount).contains(&"first-300000".into()));
    mount.run("repair").exits(4);

    // No command is run: the daemon has to notice.
    (0..3).for_each(|index| rig.put_back(index, &taken[index]));
    wait_until("writing works again", || rig.try_write(&mount, "accepted", MIB).is_ok());
    wait_until("all reads again", || rig.unreadable(&mount).is_empty());
    rig.wait_until_healthy();
    rig.drill_mounted(mount, "repair");
}
