//! What a person sees of `status`, `plan` and `init`.

use std::fs;
use std::os::unix::fs::{PermissionsExt, chown};

use crate::common::{Run, Scratch, Terminal, Volume, command, paste, run, secfs, write_random};
use crate::machine::{NOBODY, secfs_as};
use crate::{named, typed};

/// The text as if it had not been wrapped.
fn unwrapped(run: Run) -> Run {
    Run { stdout: run.stdout.split_whitespace().collect::<Vec<_>>().join(" "), ..run }
}

#[track_caller]
fn assert_fits(shown: &str) {
    let plain = ["0", "31", "32", "33"]
        .iter()
        .fold(shown.to_owned(), |text, colour| text.replace(&format!("\x1b[{colour}m"), ""));
    let mut lines = plain.lines().filter(|line| !line.starts_with("warning: "));
    assert!(lines.all(|line| line.chars().count() <= 80), "{plain}");
}

#[test]
fn a_terminal_gets_colour_and_80_columns_and_a_command_that_it_can_paste() {
    let scratch = Scratch::new();
    let nodes = (0..6).map(|it| scratch.join(format!("it's a long way to disk {it}/vault")));
    let nodes = nodes.collect();
    let volume = Volume::existing(scratch, nodes);
    assert_fits(&Terminal::start(&volume.command("init")).exits(0));
    let healthy = Terminal::start(&volume.command("status")).exits(0);
    assert_fits(&healthy);
    assert!(healthy.contains("\x1b[32mhealthy\x1b[0m"), "{healthy}");

    fs::remove_dir_all(&volume.nodes[1]).unwrap();
    let degraded = Terminal::start(&volume.command("status")).exits(3);
    assert_fits(&degraded);
    assert!(degraded.contains("\x1b[33mdegraded") && degraded.contains("\x1b[31mmissing"));
    let plain = Terminal::start(volume.command("status").env("NO_COLOR", "1")).exits(3);
    assert!(!plain.contains('\x1b') && !volume.run("status").stdout.contains('\x1b'));
    run(&mut paste(&plain[plain.find("  secfs repair").unwrap()..])).succeeds();
    volume.run("status").succeeds();
}

#[test]
fn plan_leads_with_its_recommendation_in_plain_words() {
    for nodes in [2, 6, 8, 64] {
        let shown = Terminal::start(&secfs(&format!("plan --nodes {nodes}"))).exits(0);
        assert_fits(&shown);
        assert!(shown.starts_with(&format!("Recommended for {nodes} nodes:\n  secfs init")));
        let (plain, theory) = shown.split_once("coding theory").unwrap();
        assert!(plain.contains("TOLERANCE") && !plain.contains("k_D") && theory.contains("MRRW"));
    }
}

#[test]
fn free_space_a_small_node_and_a_full_volume_are_explained() {
    let scratch = Scratch::new();
    let nodes = [("large0", 200), ("small", 24), ("large1", 100)].map(|(name, mebibytes)| {
        let disk = scratch.directory(name);
        let size = format!("size={mebibytes}m");
        run(command("mount").args(["-t", "tmpfs", "-o", &size, "tmpfs"]).arg(&disk)).succeeds();
        disk
    });
    let bound = format!("The smallest node, {}, bounds the volume", nodes[1].display());
    let volume = Volume::existing(scratch, nodes.to_vec());
    unwrapped(volume.run("init")).succeeds().prints("There is room for 22.").prints(&bound);
    let mount = volume.mount();
    let roomy = unwrapped(mount.run("status")).succeeds().prints(&bound).prints("FREE");
    assert!(!roomy.prints("24.0 MiB").prints("100.0 MiB").stdout.contains("full"));
    write_random(&mount.join("large"), 1, 21 << 20);
    let full = mount.run("status").succeeds().prints("The volume is nearly full");
    assert!(!full.stdout.contains("Nothing needs doing"));
    mount.unmount();
    assert!(!Volume::new(3, "").run("status").stdout.contains("bounds"));
}

#[test]
fn each_absent_node_has_its_cause() {
    let volume = Volume::existing(Scratch::new(), Vec::new());
    chown(&*volume.scratch, Some(NOBODY), None).unwrap();
    let nodes = "n0 n1 n2 n3 n4 n5 n6";
    let as_user =
        |words: &str| run(&mut secfs_as(NOBODY, &volume.scratch, &format!("{words} {nodes}")));
    as_user("init --secrecy 1 --tolerate 5").succeeds();
    let other =
        run(&mut secfs_as(NOBODY - 1, &volume.scratch, &format!("status {nodes}"))).exits(4);
    assert!(
        !other.complains("may not read the nodes").complains("sudo").stderr.contains("no secfs")
    );

    fs::set_permissions(volume.scratch.join("n0"), fs::Permissions::from_mode(0o000)).unwrap();
    crate::sh(
        &volume.scratch,
        "rm -r n1 n2/* n4; touch n4; truncate -s 9 n3/*.header; rm -r n3/*/ n3/claim*",
    );
    let status = as_user("status --json").exits(3).json();
    let causes: Vec<_> = (0..6).map(|index| status["nodes"][index]["cause"].as_str()).collect();
    let expected = ["permission_denied", "not_found", "no_header", "bad_header", "unreachable"];
    assert_eq!(causes, [&expected.map(Some)[..], &[None]].concat());
    assert!(status["next"].as_str().unwrap().starts_with("secfs status /"));
    as_user("status")
        .exits(3)
        .prints("no access")
        .prints("Permission denied")
        .prints("Not a directory");
}

#[test]
fn the_advised_command_runs_as_it_stands() {
    let volume = named();
    let follow = |words: &str, code: i32| {
        let status = run(&mut typed(&volume, &format!("status --json {words}"))).json();
        let next = status["next"].as_str().unwrap().to_owned();
        run(paste(&next).envs(volume.environment.clone())).exits(code);
        next
    };
    run(&mut typed(&volume, "import --name vault node0 node1 ndoe2")).succeeds();
    assert!(follow("vault", 0).starts_with("secfs import "));
    run(&mut typed(&volume, "status vault")).succeeds();

    fs::remove_dir_all(&volume.nodes[0]).unwrap();
    assert!(follow("vault", 0).ends_with("node0 vault"));

    fs::remove_dir_all(&volume.nodes[1]).unwrap();
    let mount = volume.mount_with("--read-only");
    assert!(follow("mount", 0).starts_with("secfs unmount "));
    mount.wait();

    // With too few nodes, it is not known where the others were.
    let next = volume.without(&[0, 1], || follow("vault", 4));
    run(paste(&next).envs(volume.environment.clone())).succeeds();

    fs::remove_dir_all(&volume.nodes[2]).unwrap();
    fs::rename(&volume.nodes[1], &volume.nodes[2]).unwrap();
    let status = run(&mut typed(&volume, "status --json vault")).json();
    let mut vouch = paste(status["next"].as_str().unwrap());
    Terminal::start(vouch.envs(volume.environment.clone())).answer("Go on?", "y").exits(3);
    assert_eq!(follow("vault", 3), "secfs status vault");
    run(&mut typed(&volume, "status vault")).prints("another node is there now");
}
