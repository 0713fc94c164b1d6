//! Each slip gets what was meant, or a message that names it.

use std::fs;

use crate::common::{Mount, Volume, is_mounted, paste, run};
use crate::machine::privately;
use crate::{named, sh, stored, typed};

/// Mounts with exactly these words for the nodes and the mount point.
#[track_caller]
fn mount_as(volume: &Volume, words: &[&str]) -> Mount {
    let mounted = run(typed(volume, "mount --log-file log").args(words)).succeeds();
    let mut mount = Mount::adopt(&volume.point, &volume.scratch.join("log"));
    mount.warnings = mounted.stderr;
    mount
}

#[test]
fn a_mistyped_node_is_named_and_the_sound_one_is_not_blamed() {
    let volume = Volume::new(3, "");
    let [typo, sound] = ["ndoe1", "node1"].map(|it| volume.scratch.join(it).display().to_string());
    let question = format!("{typo} is not used: it does not exist. Did you mean {sound}?");
    run(&mut typed(&volume, "scrub node0 ndoe1 node2")).exits(3).complains(&question);
    run(&mut typed(&volume, "extract --to out node0 ndoe1 node2")).succeeds().complains(&question);
    let mount = mount_as(&volume, &["node0", "ndoe1", "node2", "mount"]);
    assert!(mount.warnings.contains(&question), "{}", mount.warnings);
    assert!(!mount.warnings.contains("Bring back"), "{}", mount.warnings);
    mount.run("status").exits(3).prints("not given").prints(&typo);
    let status = mount.status();
    assert_eq!(status["nodes"][1]["cause"], "not_given");
    let unused =
        serde_json::json!([{"path": typo, "cause": "not_found", "problem": "it does not exist"}]);
    assert_eq!(status["unused"], unused);

    run(&mut paste(status["next"].as_str().unwrap())).succeeds();
    mount.run("status").succeeds();
    assert!(!volume.scratch.join("ndoe1").exists());
}

#[test]
fn stray_spaces_quotes_and_carriage_returns_make_no_difference() {
    let volume = named();
    let lines: [&[&str]; 4] = [
        &["node0 ", " node1", "node2\r", "mount\r"],
        &["\u{feff}node0: node1 :'node2'\r", " mount"],
        &["vault\r", "mount"],
        &["vault", "mount", "-o", "nodev, memory = 64MB \r"],
    ];
    for words in lines {
        let mount = mount_as(&volume, words);
        assert_eq!(mount.warnings, "", "{words:?}");
        mount.unmount();
    }
    run(typed(&volume, "init").args(["a", "b ", "c\r"])).succeeds().complains("ends with a space");
    assert!(["b ", "c"].iter().all(|name| volume.scratch.join(name).is_dir()));
    volume.scratch.directory("b");
    run(typed(&volume, "status").args(["a", "b ", "c"])).succeeds();
}

#[test]
fn a_name_that_mount_8_has_taken_for_a_path_still_mounts() {
    let volume = named();
    let point = volume.scratch.directory("vault");
    run(typed(&volume, "").args([&point, &point]).args(["-o", "rw,log_file=log"])).succeeds();
    Mount::adopt(&point, &volume.scratch.join("log")).unmount();
}

#[test]
fn any_path_in_a_mount_stands_for_its_volume() {
    let volume = named();
    let mount = volume.mount_with("--memory 1GB");
    sh(&mount, "mkdir -p deep/er; touch deep/a:b");
    let inside = |words: &str| run(typed(&volume, words).current_dir(mount.join("deep")));
    for word in ["", ".", "er", "a:b", "..", "vault"] {
        let status = inside(&format!("status --json {word}")).succeeds().json();
        assert_eq!(status["mount"]["pid"], mount.daemon, "{word}");
    }
    inside("status valut").exits(1).complains("valut");
    inside("snapshot create now .").succeeds();
    inside("unmount .").exits(1).complains(&format!("secfs unmount {}", mount.display()));
    run(&mut typed(&volume, "rewind --list mount")).succeeds();
    run(&mut typed(&volume, "extract --to out mount")).exits(1).complains("already mounted");
    run(&mut typed(&volume, "umount vault")).succeeds();
    run(&mut typed(&volume, "mount mount vault")).exits(2).complains("secfs mount vault mount");
    assert!(!is_mounted(&volume.point));
    run(&mut typed(&volume, "umount vault")).exits(1).complains("not mounted");
}

#[test]
fn status_alone_shows_what_is_mounted_or_else_what_is_named() {
    privately(|| {
        let volume = named();
        let alone = |words: &str| run(&mut typed(&volume, words));
        alone("status").succeeds().prints("vault, not mounted");
        let other = Volume::new(3, "");
        fs::remove_dir_all(&other.nodes[0]).unwrap();
        let degraded = other.mount();
        assert_eq!(alone("status --json").exits(3).json()["mount"]["pid"], degraded.daemon);
        let healthy = volume.mount();
        alone("status").exits(3).prints("healthy: ").prints("degraded: ");
        alone("status --json").exits(2).complains(&healthy.display().to_string());
        healthy.unmount();
        degraded.unmount();
        alone("forget vault").succeeds();
        alone("status").exits(2).complains("no volume that is mounted or has a name");
    });
}

#[test]
fn a_forgotten_name_does_not_become_the_first_node() {
    let volume = Volume::new(3, "");
    let before = stored(&volume);
    for verb in ["create", "delete", "diff", "rollback --yes"] {
        let mut relative = typed(&volume, &format!("snapshot {verb} node0 node1 node2"));
        for command in [&mut relative, &mut volume.command(&format!("snapshot {verb}"))] {
            run(command)
                .exits(2)
                .complains("node0 is a node")
                .complains("name seems to be missing");
        }
    }
    assert!(before == stored(&volume));
    volume.run("snapshot create node0").succeeds();
}

#[test]
fn the_parents_of_the_nodes_get_a_hint() {
    let volume = Volume::new(2, "");
    run(&mut typed(&volume, "init a/vault b/vault c/vault")).succeeds();
    let nodes =
        ["a", "b", "c"].map(|it| volume.scratch.join(it).join("vault").display().to_string());
    let hint = format!("Give these:\n  {}", nodes.join(" "));
    for words in ["mount a b c mount", "status a b c", "import --name x a:b:c", "scrub a/vault b c"]
    {
        run(&mut typed(&volume, words)).complains(&hint);
    }
    run(&mut typed(&volume, "status a")).exits(1).complains(&nodes[0]);
    let mount = mount_as(&volume, &["a/vault", "b/vault", "c", "mount"]);
    assert!(
        mount.warnings.contains(&format!("lies below it, in {}", nodes[2])),
        "{}",
        mount.warnings
    );
}

#[test]
fn mounting_over_files_draws_a_warning() {
    let volume = Volume::new(2, "");
    fs::write(volume.point.join("letter\n"), "mine").unwrap();
    let mount = volume.mount();
    assert!(mount.warnings.contains("is not empty: it holds letter\\x0a"), "{}", mount.warnings);
    mount.unmount();
    assert!(volume.point.join("letter\n").exists());
}
