//! `secfs destroy`

use std::fs;

use crate::common::{Terminal, Volume, run};
use crate::{fill, named, sh, stored, typed};

fn left_in(volume: &Volume) -> String {
    sh(&volume.scratch, "find node? -mindepth 1 | sed -E 's/[0-9a-f]{16}/LAYOUT/' | sort")
}

#[test]
fn it_names_the_volume_asks_and_removes_only_our_files() {
    let volume = fill(named());
    let id = volume.status()["volume"].as_str().unwrap().to_owned();
    let mount = volume.mount();
    for words in ["destroy --yes vault", "destroy --yes mount/tree", "destroy --yes node0"] {
        run(&mut typed(&volume, words)).exits(1).complains("nothing was done").complains("mounted");
    }
    // It leaves a journal file behind.
    sh(&mount, "for index in $(seq 30); do echo $index > file; sync file; done");
    mount.kill();
    sh(
        &volume.scratch,
        "echo mine > node0/notes; mkdir node1/0123456789abcdef; echo mine > $(echo node2/*/000000)/d-1",
    );

    let before = stored(&volume);
    let destroy = || typed(&volume, "destroy vault");
    run(&mut destroy())
        .exits(1)
        .prints(&format!("vault ({id})"))
        .prints("node2")
        .complains("--yes");
    Terminal::start(&destroy()).answer("Go on?", "n").exits(1);
    assert!(before == stored(&volume));
    let shown = Terminal::start(&destroy()).answer("Go on?", "y").exits(0);
    assert!(shown.contains("The name vault is gone"), "{shown}");
    let expected =
        "node0/notes node1/LAYOUT node2/LAYOUT node2/LAYOUT/000000 node2/LAYOUT/000000/d-1 ";
    assert_eq!(left_in(&volume).replace('\n', " "), expected);
    volume.run("destroy --yes").exits(1).complains("no secfs volume");
}

#[test]
fn it_needs_no_passphrase_and_no_quorum_and_touches_no_other_volume() {
    let mut volume = Volume::locked(3, "", "forgotten");
    volume.passphrase_file = None;
    run(&mut typed(&volume, "init other0 other1")).succeeds();
    let before = stored(&volume);
    run(&mut typed(&volume, "destroy --yes node0 other0")).exits(1).complains("different volume");
    assert!(before == stored(&volume));

    volume.without(&[1, 2], || {
        volume.run("destroy --yes").succeeds().prints("1 of the 3 nodes").complains("2 more nodes");
    });
    run(&mut typed(&volume, "destroy --yes node1:node2")).succeeds();
    assert_eq!(left_in(&volume), "");
    volume.run("init").succeeds();
}

#[test]
fn a_replaced_node_can_be_emptied_and_the_name_stays() {
    let volume = named();
    run(&mut typed(&volume, "replace --yes node0 new vault")).succeeds();
    run(&mut typed(&volume, "destroy node1")).exits(1).prints("1 of the 3 nodes");
    let destroy = run(&mut typed(&volume, "destroy --yes node0")).succeeds().prints("replaced by");
    assert!(
        !destroy.stdout.contains("snapshots") && destroy.stderr.is_empty(),
        "{}",
        destroy.stderr
    );
    assert_eq!(fs::read_dir(&volume.nodes[0]).unwrap().count(), 0);
    run(&mut typed(&volume, "scrub vault")).succeeds();

    sh(&volume.scratch, "rm -r new node1 node2");
    run(&mut typed(&volume, "init new node1 node2")).succeeds();
    run(&mut typed(&volume, "destroy --yes vault")).exits(1).complains("another volume now");
}
