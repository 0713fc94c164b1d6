//! Second writers, and histories that have forked.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::common::{
    Mount, SECFS, Scratch, Volume, command, require_root, run, secfs, sized, wait_until,
};
use crate::rig::{MIB, Rig, contents, named, states, store};

#[test]
fn a_second_mount_on_this_machine_is_refused() {
    let mut rig = Rig::new();
    let mount = rig.mount();
    let second = rig.scratch.directory("second");
    let refusal = run(rig.command("mount").arg(&second)).exits(1);
    refusal.complains(rig.point.to_str().unwrap());
    rig.write(&mount, "the first goes on", MIB);
    rig.drill_mounted(mount, "repair");
}

/// Mounts the nodes, runs `script` with the mount point as `$1`, and unmounts. The lock does not
/// reach into another network namespace, so that is as good as another machine.
fn on_another_machine(volume: &Volume, script: &str) {
    require_root();
    let all = format!(
        r#"set -e; "$0" mount --log-file "$1.log" "${{@:2}}" "$1"
           trap '"$0" unmount "$1"' EXIT; {script}"#
    );
    let point = volume.scratch.directory("elsewhere");
    run(command("unshare").args(["-n", "bash", "-c", &all, SECFS]).arg(point).args(&volume.nodes))
        .succeeds();
}

#[test]
fn a_writer_on_another_machine_stops_the_older_mount() {
    let mut rig = Rig::new();
    let older = rig.mount();
    rig.write(&older, "acknowledged", MIB);
    on_another_machine(&rig, r#"test -s "$1/acknowledged"; echo theirs > "$1/theirs""#);

    let before = rig.stored();
    assert!(rig.try_write(&older, "too late", MIB).is_err());
    let status = older.status();
    assert!(status["read_only_reason"].as_str().unwrap().contains("stopped writing"), "{status:#}");
    older.run("repair").exits(1).complains("stopped writing");
    // It fails if the refused file got as far as the mount's memory.
    assert!(matches!(older.run("unmount").code, Some(0 | 1)));
    older.wait();
    assert!(before == rig.stored(), "the older mount changed a node");

    let mount = rig.mount();
    assert_eq!(fs::read_to_string(mount.join("theirs")).unwrap(), "theirs\n");
    assert!(!mount.join("too late").exists());
    rig.drill_mounted(mount, "repair");
}

#[test]
fn a_busy_writer_is_not_taken_for_damage_and_is_taken_over_from() {
    require_root();
    for _ in 0..sized(3, 50) {
        let rig = Rig::new();
        let older = rig.mount();
        let path = older.join("count");
        store(&path, &0u64.to_le_bytes()).unwrap();
        let writer = std::thread::spawn(move || {
            let file = fs::File::options().write(true).open(path).unwrap();
            let is_stored = |count: &u64| {
                file.write_all_at(&count.to_le_bytes(), 0).and_then(|()| file.sync_all()).is_ok()
            };
            (1..).take_while(is_stored).last().unwrap_or(0)
        });
        for words in ["status", "scrub", "extract --to out", "rewind --yes"] {
            let mut elsewhere = command("unshare");
            elsewhere.args(["-n", SECFS]).args(words.split(' ')).args(&rig.nodes);
            let outcome = run(elsewhere.current_dir(&*rig.scratch));
            let is_told = outcome.stderr.contains("a writer elsewhere is at work");
            assert!(outcome.code == Some(0) || is_told, "{outcome:#?}");
            assert!(!outcome.stdout.contains("goes back"), "{outcome:#?}");
        }
        on_another_machine(&rig, r#"cp "$1/count" "$1.count""#);
        let found = fs::read(rig.scratch.join("elsewhere.count")).unwrap();
        assert!(u64::from_le_bytes(found.try_into().unwrap()) >= writer.join().unwrap());
    }
}

#[test]
fn other_files_in_the_nodes_hide_no_fence() {
    let mut rig = Rig::new();
    for node in &rig.nodes {
        (0..300).for_each(|name| fs::write(node.join(format!("foreign-{name}")), "").unwrap());
    }
    let older = rig.mount();
    (0..3).for_each(|name| rig.write(&older, &name.to_string(), 100));
    // The later writer's fences, as they stand before it has removed the older ones.
    let copies = (0..6).map(|index| rig.back_up(index)).collect();
    let copies = Volume::existing(Scratch::new(), copies);
    on_another_machine(&copies, "true");
    for (node, copy) in rig.nodes.iter().zip(&copies.nodes) {
        for fence in named(copy, "claim-") {
            fs::write(node.join(fence.file_name().unwrap()), "").unwrap();
        }
    }
    assert!(rig.try_write(&older, "too late", 100).is_err());
}

/// Copies all nodes, and writes `theirs` to the copies, `mounts` times.
fn fork(rig: &Rig, mounts: usize) -> Vec<PathBuf> {
    let copies: Vec<_> = (0..6).map(|index| rig.back_up(index)).collect();
    let log = rig.scratch.join("fork.log");
    for _ in 0..mounts {
        run(secfs("mount --log-file").arg(&log).args(&copies).arg(&rig.point)).succeeds();
        let mount = Mount::adopt(&rig.point, &log);
        store(&mount.join("theirs"), b"theirs").unwrap();
        mount.unmount();
    }
    copies
}

fn is_theirs(top: &Path) -> bool {
    top.join("theirs").exists()
}

#[test]
fn a_fork_is_refused_whichever_side_is_ahead_and_the_way_out_works() {
    for their_mounts in [1, 3] {
        let mut rig = Rig::new();
        let copies = fork(&rig, their_mounts);
        for name in ["ours", "ours too"] {
            let mount = rig.mount();
            rig.write(&mount, name, 200_000);
            mount.unmount();
        }
        let ours = rig.nodes.clone();
        for strangers in [5, 4, 3, 1, 2] {
            rig.nodes = [&copies[..strangers], &ours[strangers..]].concat();
            // Claims, which are empty, may come and go.
            let stored = || {
                let mut files = rig.stored();
                files.retain(|_, bytes| !bytes.is_empty());
                files
            };
            let before = stored();
            let refusal = run(&mut rig.mount_command("")).exits(1);
            // Where the side that is ahead does not decode, the other looks merely stale.
            let ahead = if their_mounts == 1 { 6 - strangers } else { strangers };
            let way_out = if ahead >= 4 { "has forked" } else { "the directories of one" };
            refusal.complains(way_out).complains("node0.backup").complains("node5");
            assert!(before == stored(), "a refused mount changed a node");
        }

        run(secfs("extract --to").arg(rig.scratch.join("out")).args(&copies)).succeeds();
        assert!(is_theirs(&rig.scratch.join("out")));
        rig.nodes = ours;
        rig.nodes[..2].iter().for_each(|node| fs::remove_dir_all(node).unwrap());
        rig.drill("repair --onto node0 --onto node1");
    }
}

#[test]
fn a_running_mount_leaves_a_forked_node_alone() {
    let mut rig = Rig::new();
    let copies = fork(&rig, 3);
    let mount = rig.mount();
    rig.put_back(0, &copies[0]);
    let before = contents(&rig.nodes[0]);
    rig.write(&mount, "ours", MIB);
    wait_until("the fork is seen", || states(&mount.status())[0] == "forked");
    mount.run("repair").exits(3);
    rig.write(&mount, "ours too", MIB);
    assert!(before == contents(&rig.nodes[0]) && !is_theirs(&mount));

    rig.take_away(0);
    rig.follow_advice().succeeds();
    rig.drill_mounted(mount, "repair");
}
