//! A name leads to its own volume and to no other, and a copy is not in the way of it.

use std::fs;

use crate::common::{Mount, Volume, is_mounted, run};
use crate::{named, sh, stored, typed};

#[test]
fn every_command_refuses_a_name_whose_paths_hold_another_volume() {
    let volume = named();
    sh(&volume.scratch, "mkdir shelf; mv node? shelf");
    volume.run("init").succeeds();
    volume.run("snapshot create old").succeeds();
    let before = stored(&volume);
    for words in [
        "mount vault mount",
        "mount --read-only --follow vault mount",
        "status vault",
        "scrub vault",
        "repair --onto new vault",
        "replace node0 new vault",
        "rewind --list vault",
        "rewind --yes vault",
        "hold vault -- true",
        "upgrade vault",
        "audit vault",
        "snapshot create new vault",
        "snapshot delete old vault",
        "snapshot rollback --yes old vault",
        "snapshot prune --keep-last 1 vault",
        "reshape --add new vault",
        "refresh vault",
        "passphrase remove vault",
        "extract --to out vault",
        "import --name again vault",
        "destroy --yes vault",
    ] {
        run(&mut typed(&volume, words)).exits(1).complains("hold another volume now");
    }
    // So mount(8) passes the name on if its working directory has an entry of that name.
    let mut as_in_fstab = typed(&volume, "mount");
    as_in_fstab.arg(volume.scratch.directory("above/vault")).arg(&volume.point);
    run(&mut as_in_fstab).exits(1).complains("hold another volume now");
    assert!(before == stored(&volume) && !is_mounted(&volume.point));

    let mount = volume.mount();
    run(&mut typed(&volume, "snapshot delete old vault")).exits(1).complains("another volume now");
    run(&mut typed(&volume, "unmount vault")).exits(1).complains("not mounted");
    mount.unmount();
}

#[test]
fn a_name_reaches_its_daemon_while_all_nodes_are_away() {
    let volume = named();
    let mount = volume.mount();
    volume.without(&[0, 1, 2], || {
        let status = run(&mut typed(&volume, "status --json vault")).exits(4).json();
        assert_eq!(status["mount"]["pid"], mount.daemon);
        run(&mut typed(&volume, "snapshot list vault")).succeeds();
    });
}

#[test]
fn a_partial_import_leaves_a_whole_entry_alone() {
    let volume = named();
    run(&mut typed(&volume, "import --name vault node0")).exits(1).complains("node2");
    run(&mut typed(&volume, "status vault")).succeeds();
    sh(&volume.scratch, "mv node2 moved");
    run(&mut typed(&volume, "import --name vault node0 node1 moved")).succeeds();
    run(&mut typed(&volume, "status vault")).succeeds();
}

fn back_up(volume: &Volume) {
    volume.scratch.directory("backup");
    run(&mut typed(volume, "hold vault -- cp -a node0 node1 node2 backup")).succeeds();
}

#[test]
fn a_backup_mounts_read_only_beside_its_volume() {
    let volume = named();
    let mount = volume.mount();
    fs::write(mount.join("file"), "old").unwrap();
    back_up(&volume);
    fs::write(mount.join("file"), "new").unwrap();
    let point = volume.scratch.directory("second");
    let nodes = "backup/node0 backup/node1 backup/node2";
    run(&mut typed(&volume, &format!("mount {nodes} second"))).exits(1).complains("a copy");
    run(volume.command("mount --read-only").arg(&point)).exits(1).complains("already mounted");
    let words = format!("mount --read-only --log-file second.log {nodes} second");
    run(&mut typed(&volume, &words)).succeeds();
    let backup = Mount::adopt(&point, &volume.scratch.join("second.log"));
    assert_eq!(fs::read_to_string(backup.join("file")).unwrap(), "old");

    run(&mut typed(&volume, "unmount vault")).succeeds();
    mount.wait();
    run(&mut typed(&volume, &format!("destroy {nodes}"))).exits(1).complains("second will lose");
    volume.mount().unmount();
    backup.unmount();
}

#[test]
fn mending_a_backup_leaves_the_name_with_the_volume() {
    let volume = named();
    back_up(&volume);
    let entry = || fs::read_to_string(volume.scratch.join("settings/secfs/vault.volume")).unwrap();
    let before = entry();
    let repair = "repair --yes --onto backup/new backup/node0 backup/node1";
    run(&mut typed(&volume, repair)).succeeds();
    assert_eq!(entry(), before);
}
