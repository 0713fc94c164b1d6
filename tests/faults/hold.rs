//! Backing up the nodes of a volume that is in use.

use std::fs;
use std::process::Stdio;

use crate::common::{SECFS, command, run, wait_until};
use crate::rig::{MIB, Rig, store};

#[test]
fn nodes_that_were_copied_one_by_one_open_with_rewind() {
    Rig::on_three_and_six(|mut rig| {
        let mount = rig.mount();
        let copy = |index: usize| {
            for round in 0..3 {
                store(&mount.join("stamp"), &[round]).unwrap();
            }
            let copy = rig.nodes[index].with_extension("backup");
            // A file that is deleted meanwhile makes `cp` fail, and the copy is of use all the same.
            run(command("cp").arg("-a").arg(&rig.nodes[index]).arg(&copy));
            copy
        };
        let copies = (0..rig.nodes.len()).map(copy).collect();
        mount.unmount();
        rig.nodes = copies;
        rig.run("extract --to refused").exits(4).complains("--rewind");
        rig.run("extract --rewind --to out").succeeds();
        rig.read_all(&rig.scratch.join("out"));
    });
}

#[test]
fn during_a_hold_files_are_used_and_no_node_loses_or_changes_one() {
    Rig::on_three_and_six(|mut rig| {
        let mount = rig.mount();
        let mut hold = mount.command("hold");
        hold.args(["--", "sh", "-c", "touch held; read -r _; exit 7"]).stdin(Stdio::piped());
        let mut holder = hold.spawn().unwrap();
        wait_until("the hold has begun", || rig.scratch.join("held").exists());
        let before = rig.stored();

        rig.delete(&mount, "first-2097153");
        rig.delete(&mount, "first-300000");
        (0..20).for_each(|_| rig.write(&mount, "busy", MIB / 4));
        for words in ["repair", "refresh", "upgrade", "unmount"] {
            mount.run(words).exits(1).complains("hold");
        }
        let after = rig.stored();
        assert!(before.iter().all(|(path, bytes)| after.get(path) == Some(bytes)));

        drop(holder.stdin.take());
        assert_eq!(holder.wait().unwrap().code(), Some(7));
        let largest = before.iter().max_by_key(|(_, bytes)| bytes.len()).unwrap().0;
        wait_until("the deleted data is gone", || !largest.exists());
        rig.drill_mounted(mount, "repair");
    });
}

#[test]
fn copies_made_under_a_hold_of_a_quiet_volume_open_as_they_are() {
    Rig::on_three_and_six(|mut rig| {
        let mount = rig.mount();
        fs::write(mount.join("unsynced"), "unsynced").unwrap();
        let script = "mkdir copy; for node in node?; do sleep 0.5; cp -a $node copy; done";
        run(mount.command("hold").args(["--", "sh", "-c", script])).succeeds();
        mount.unmount();
        let copy = rig.scratch.join("copy");
        rig.nodes = rig.nodes.iter().map(|node| copy.join(node.file_name().unwrap())).collect();
        rig.assert_whole();
        assert_eq!(fs::read(rig.mount().join("unsynced")).unwrap(), b"unsynced");
    });
}

#[test]
fn an_unmounted_volume_cannot_be_changed_during_a_hold_and_a_missing_program_is_named() {
    let rig = Rig::new();
    let (before, mut hold) = (rig.stored(), rig.command("hold"));
    hold.args(["--", SECFS, "refresh"]).args(&rig.nodes);
    run(&mut hold).exits(1);
    assert!(before == rig.stored());
    run(rig.command("hold").args(["--", "no-such-program"]))
        .exits(127)
        .complains("no-such-program");
}

#[test]
fn a_missing_node_is_named_and_with_if_healthy_nothing_is_copied() {
    let rig = Rig::new();
    let hold = |flags: &str, script: &str| {
        run(rig.command(&format!("hold {flags}")).args(["--", "sh", "-c", script]))
    };
    for is_mounted in [false, true] {
        let _mount = is_mounted.then(|| rig.mount());
        assert!(!hold("--if-healthy", "true").succeeds().stderr.contains("missing"));
        hold("--if-healthy", "mv node0 away; mkdir node0").exits(1).complains("node0 is missing");
        hold("--if-healthy", "touch ran").exits(1).complains("node0 is missing");
        assert!(!rig.scratch.join("ran").exists());
        hold("", "true").succeeds().complains("node0 is missing");
        fs::rename(rig.scratch.join("away"), &rig.nodes[0]).unwrap();
    }
}
