//! Nodes that return after missing writes, or are restored from an old copy.

use std::fs;

use crate::common::{files_under, run, wait_until};
use crate::rig::{MIB, Rig, figure, named};

#[test]
fn a_returning_node_gets_what_it_missed_and_drops_what_was_deleted() {
    let mut rig = Rig::new();
    let mount = rig.mount();
    rig.write(&mount, "kept", 20 * MIB);
    let before = named(&rig.nodes[0], "d-");
    rig.write(&mount, "deleted", 8 * MIB);
    let doomed = named(&rig.nodes[0], "d-").into_iter().find(|path| !before.contains(path));

    let away = rig.take_away(0);
    rig.write(&mount, "missed", 2 * MIB);
    rig.delete(&mount, "deleted");
    let written = figure(&rig.assert_status(3, 1, &["missing"]), 0, "written_bytes");
    rig.put_back(0, &away);
    rig.wait_until_healthy();
    wait_until("the deleted data is gone", || !doomed.as_ref().unwrap().exists());

    // A node holds half of each byte: 1 MiB of what it missed, and 11 MiB of the rest.
    let healing = (figure(&mount.status(), 0, "written_bytes") - written) as usize;
    assert!((MIB..3 * MIB).contains(&healing), "healing wrote {healing} bytes");
    mount.unmount();
    rig.assert_whole();
}

#[test]
fn restored_nodes_never_win_and_the_margin_is_the_worst_objects() {
    let mut rig = Rig::new();
    let backups = [0, 1].map(|index| rig.back_up(index));
    let mount = rig.mount();
    rig.write(&mount, "first-300000", 200_000);
    rig.write(&mount, "new", MIB);
    mount.unmount();
    (0..2).for_each(|index| rig.put_back(index, &backups[index]));

    // All six directories are there, but the newest objects are on four.
    rig.assert_status(3, 0, &["stale", "stale", "healthy"]);
    rig.read_all_without(&[]);
    rig.follow_advice().succeeds();
    rig.assert_whole();
}

#[test]
fn nodes_restored_under_a_mount_are_healed_in_the_background() {
    let mut rig = Rig::new();
    let mount = rig.mount();
    let backups = [0, 1].map(|index| rig.back_up(index));
    rig.write(&mount, "before", MIB);
    (0..2).for_each(|index| rig.put_back(index, &backups[index]));
    rig.write(&mount, "after", MIB);
    rig.read_all(&mount);
    rig.wait_until_healthy();
    mount.unmount();
    rig.assert_whole();
}

#[test]
fn nodes_that_missed_different_objects_cost_one_margin_together() {
    let mut rig = Rig::new();
    let mount = rig.mount();
    rig.write(&mount, "largest", 6 * MIB);
    mount.unmount();
    (0..2).for_each(|index| fs::remove_file(&named(&rig.nodes[index], "d-")[index]).unwrap());
    rig.assert_status(3, 1, &["stale", "stale", "healthy"]);
    rig.drill("repair");
}

#[test]
fn an_older_state_is_never_served_in_place_of_the_newest() {
    let mut rig = Rig::new();
    let backups = [0, 1, 2, 3, 4].map(|index| rig.back_up(index));
    let mount = rig.mount();
    rig.write(&mount, "first-4096", 5000);
    mount.unmount();

    // Four or five old nodes decode among themselves, so only care keeps their state out.
    let mut newest = Vec::new();
    for (index, backup) in backups.iter().enumerate() {
        newest.push(rig.take_away(index));
        rig.put_back(index, backup);
        if index >= 2 {
            let before = rig.stored();
            for flags in ["", "--read-only"] {
                run(&mut rig.mount_command(flags)).exits(1).complains("newest state");
            }
            rig.run("extract --to out").exits(4).complains("node0");
            rig.run("repair").exits(4);
            assert!(before == rig.stored());
        }
    }
    let out = rig.scratch.join("out");
    assert!(!out.exists() || files_under(&out).is_empty());
    (2..5).for_each(|index| rig.put_back(index, &newest[index]));
    rig.drill("repair");
}
