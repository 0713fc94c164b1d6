//! `reshape` and `refresh`.

use std::fs;
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;
use std::time::Duration;

use rustix::process::{Pid, Signal};

use crate::common::{
    Mount, SECFS, Volume, assert_same_tree, command, files_under, random_bytes, run, sized,
    wait_until, write_random,
};
use crate::{assert_whole_without, filled, stored};

/// Runs `work` while fsx checks a file on the mount, from before it starts until after it ends.
fn under_fsx(volume: &Volume, mount: &Mount, work: impl FnOnce()) {
    let done = AtomicBool::new(false);
    let _ = fs::remove_file(mount.join("fsx"));
    std::thread::scope(|scope| {
        let fsx = scope.spawn(|| {
            for seed in (1..).take_while(|_| !done.load(Ordering::SeqCst)) {
                let mut fsx = command("fsx");
                fsx.args(["-N", sized("500", "20000"), "-S", &seed.to_string(), "-P"]);
                run(fsx.arg(&*volume.scratch).arg(mount.join("fsx"))).succeeds();
            }
        });
        wait_until("fsx has started", || mount.join("fsx").exists() || fsx.is_finished());
        let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        done.store(true, Ordering::SeqCst);
        result.unwrap();
    });
}

#[test]
fn three_nodes_become_six_sixteen_and_five_under_fsx() {
    let mut volume = filled(3, "");
    let tree = volume.scratch.join("tree");
    volume.run("snapshot create early").succeeds();
    let large = volume.scratch.directory("large");
    write_random(&large.join("file"), 1, sized(8 << 20, 256 << 20));
    let mount = volume.mount();
    crate::copy(&large, &mount);
    mount.unmount();

    let steps = [
        ("--secrecy 2 --tolerate 2", 0..6, "grs", 2),
        ("--code reed-muller --secrecy 3 --tolerate 3", 0..16, "reed-muller", 3),
        ("--code grs --secrecy 2 --tolerate 1 --yes", 11..16, "grs", 1),
    ];
    let mut old = 0..3;
    for (flags, new, family, tolerate) in steps {
        let added = (old.end..new.end).map(|index| format!(" --add node{index}"));
        let removed = (old.start..new.start).map(|index| format!(" --remove node{index}"));
        let words = format!("reshape {flags}{}", added.chain(removed).collect::<String>());
        let mount = volume.mount();
        under_fsx(&volume, &mount, || {
            mount.run(&words).succeeds().prints("Before:").prints("After:");
        });
        let code = &mount.run("status --json").succeeds().json()["code"];
        assert_eq!((&code["n"], &code["family"]), (&new.len().into(), &family.into()));
        assert_eq!(code["d"], tolerate + 1);
        let checked = fs::read(mount.join("fsx")).unwrap();
        mount.unmount();

        let node = |index| volume.scratch.join(format!("node{index}"));
        assert!((old.start..new.start).all(|index| files_under(&node(index)).is_empty()));
        volume.nodes = new.clone().map(node).collect();
        for first in [0, new.len() - tolerate] {
            volume.without(&(first..first + tolerate).collect::<Vec<_>>(), || {
                let mount = volume.mount_with("--read-only");
                assert_same_tree(&tree, &mount.join("tree"));
                assert_same_tree(&large, &mount.join("large"));
                assert_same_tree(&tree, &mount.join(".snapshots/early/tree"));
                assert!(fs::read(mount.join("fsx")).unwrap() == checked);
                mount.unmount();
            });
        }
        old = new;
    }
}

#[test]
fn lowering_a_guarantee_needs_consent() {
    let volume = filled(6, "");
    volume.run("reshape --secrecy 1").exits(1).complains("--yes");
    let on_terminal = |answer: &str| {
        let words = format!("'{SECFS}' reshape --tolerate 1 node0:node1:node2:node3:node4:node5");
        let mut script = command("script");
        script.args(["-qec", &words, "/dev/null"]).current_dir(&*volume.scratch);
        let mut child = script.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        child.stdin.as_mut().unwrap().write_all(answer.as_bytes()).unwrap();
        let output = child.wait_with_output().unwrap();
        assert!(String::from_utf8_lossy(&output.stdout).contains("lowers the tolerance. Go on?"));
        output.status.code()
    };
    assert_eq!(on_terminal("\n"), Some(1));
    assert_eq!((&volume.status()["secrecy"], &volume.status()["tolerate"]), (&2.into(), &2.into()));
    assert_eq!(on_terminal("y\n"), Some(0));
    assert_eq!(volume.status()["tolerate"], 1);
    assert_whole_without(&volume, &[4]);

    volume.run("reshape").succeeds().prints("already");
    volume.run("reshape --remove elsewhere").exits(1).complains("not a node");
    volume.run("reshape --secrecy 6").exits(1).complains("nearest that work");
}

/// Makes `noise`, a source of randomness that gives a few MiB and then waits for the returned
/// sender to be dropped. It holds a long command at a known point.
fn rationed_noise(volume: &Volume) -> mpsc::Sender<()> {
    let path = volume.scratch.join("noise");
    run(command("mkfifo").arg(&path)).succeeds();
    let (gate, opened) = mpsc::channel();
    std::thread::spawn(move || {
        let mut pipe = fs::File::options().write(true).open(path).unwrap();
        for mebibyte in
            (0..).take_while(|&seed| pipe.write_all(&random_bytes(seed, 1 << 20)).is_ok())
        {
            if mebibyte == 6 {
                let _ = opened.recv();
            }
        }
    });
    gate
}

fn large_volume() -> Volume {
    let volume = filled(3, "");
    let mount = volume.mount();
    write_random(&mount.join("large"), 1, 40 << 20);
    mount.unmount();
    volume
}

/// Presses Ctrl-C on `reshape` once it has begun to move data to `node4`.
fn interrupt(volume: &Volume, mut reshape: Command, gate: mpsc::Sender<()>) {
    reshape.process_group(0).stdout(Stdio::null()).stderr(Stdio::piped());
    let reshape = reshape.spawn().unwrap();
    let added = volume.scratch.join("node4");
    let has_commit = || files_under(&added).iter().any(|(path, _)| path.parent() != Some(&added));
    wait_until("the reshape has begun", || added.exists() && has_commit());
    let group = Pid::from_raw(reshape.id() as i32).unwrap();
    rustix::process::kill_process_group(group, Signal::INT).unwrap();
    std::thread::sleep(Duration::from_millis(300));
    drop(gate);
    let output = reshape.wait_with_output().unwrap();
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(1) && complaint.contains("interrupted"), "{output:?}");
}

#[test]
fn the_daemon_finishes_an_interrupted_reshape() {
    let volume = large_volume();
    let gate = rationed_noise(&volume);
    let mount = volume.mount_with("--entropy ./noise");
    interrupt(&volume, mount.command("reshape --secrecy 2 --add node3 --add node4"), gate);
    wait_until("the reshape has ended", || mount.status()["reshape"].is_null());
    assert_eq!(mount.run("status --json").succeeds().json()["secrecy"], 2);
}

#[test]
fn an_interrupted_reshape_shows_the_weaker_promise_and_resumes() {
    let mut volume = large_volume();
    let words = "reshape --secrecy 2 --add node3 --add node4";
    let gate = rationed_noise(&volume);
    interrupt(&volume, volume.command(&format!("{words} --entropy ./noise")), gate);

    volume.nodes.extend(["node3", "node4"].map(|name| volume.scratch.join(name)));
    let status = volume.status();
    assert_eq!((&status["code"]["t"], &status["secrecy"]), (&2.into(), &1.into()));
    assert!(status["reshape"]["remaining_bytes"].as_u64() > Some(0));
    assert_whole_without(&volume, &[1]);

    let added = volume.nodes.split_off(3);
    volume.run(words).succeeds();
    volume.nodes.extend(added);
    let status = volume.run("status --json").succeeds().json();
    assert!(status["reshape"].is_null() && status["secrecy"] == 2);
    assert_whole_without(&volume, &[0]);
}

#[test]
fn refresh_replaces_every_file_and_names_the_node_that_was_away() {
    let volume = filled(6, "");
    let mut before = stored(&volume);
    before.retain(|_, bytes| !bytes.is_empty());
    volume.without(&[5], || {
        volume.run("refresh").succeeds().complains("node5 was away and still holds old shares");
        assert!(stored(&volume).values().all(|new| before.values().all(|old| old != new)));
    });
    volume.run("repair").succeeds();
    assert!(stored(&volume).values().all(|new| before.values().all(|old| old != new)));
    assert_whole_without(&volume, &[0, 1]);
}
