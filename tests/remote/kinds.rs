//! The same life of a volume on each kind of node, and on a mixture with a disk.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use rustix::process::Signal;

use crate::common::{
    Mount, Volume, assert_same_tree, command, random_bytes, run, sample_tree, signal, sized,
    wait_until,
};
use crate::servers::{Cloud, Kind, Mode, Program};
use crate::{MIB, assert_holds, copy, states, stores, wait_until_healthy};

/// Short, so that a node which has gone holds nothing up for long.
const FLAGS: &str = "--deadline 5";

/// The first node's server can be killed alone. The second node is stalled.
fn live(kinds: [Kind; 3]) {
    let mut cloud = Cloud::new(&[]);
    cloud.add_apart(kinds[0]);
    cloud.add(kinds[1]);
    cloud.add(kinds[2]);
    let mut volume = cloud.volume("");
    a_tree_round_trips(&volume);

    let mount = volume.mount_with(FLAGS);
    let first = write_through(&mount, "killed", || cloud.server(0).kill());
    assert_ne!(states(&mount)[0], "healthy");
    cloud.server(0).restart();
    if cloud.server(0).program == Program::Moto {
        let onto = format!("repair --onto {}", volume.nodes[0].display());
        wait_until("the empty bucket is the node again", || mount.run(&onto).code == Some(0));
    }
    wait_until_healthy(&mount);

    let second = write_through(&mount, "stalled", || cloud.relay(1).set_mode(Mode::Stalled));
    assert_ne!(states(&mount)[1], "healthy");
    cloud.relay(1).set_mode(Mode::Open);
    wait_until_healthy(&mount);
    mount.run("scrub").succeeds();

    a_second_writer_fences(&cloud, mount);
    // Each of these two has only what healing gave it of one file.
    assert_holds(&mut volume, &[0, 1], "killed", &first);
    assert_holds(&mut volume, &[0, 1], "stalled", &second);
}

fn a_tree_round_trips(volume: &Volume) {
    let tree = volume.scratch.join("tree");
    sample_tree(&tree);
    copy(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &tree);
    let mount = volume.mount();
    copy(&tree, &mount);
    mount.unmount();
    let mount = volume.mount_with("--read-only");
    assert_same_tree(&tree, &mount.join("tree"));
    mount.unmount();
}

/// Writes a file without any error, while `fault` strikes a third of the way in.
fn write_through(mount: &Mount, name: &str, fault: impl FnOnce()) -> Vec<u8> {
    let contents = random_bytes(name.len() as u64, sized(6, 96) * MIB);
    let (before, after) = contents.split_at(contents.len() / 3);
    let mut file = File::create(mount.join(name)).unwrap();
    file.write_all(before).unwrap();
    std::thread::scope(|scope| {
        let syncing = scope.spawn(|| file.sync_all());
        fault();
        syncing.join().unwrap().unwrap();
    });
    file.write_all(after).unwrap();
    file.sync_all().unwrap();
    contents
}

fn store(mount: &Mount, name: &str) -> std::io::Result<()> {
    let mut file = File::create(mount.join(name))?;
    file.write_all(name.as_bytes())?;
    file.sync_all()
}

fn a_second_writer_fences(cloud: &Cloud, first: Mount) {
    // A store is not asked about the fence again straight after a commit, which is the hard case.
    store(&first, "acknowledged").unwrap();
    let again = cloud.nodes();
    cloud.elsewhere(|| {
        let second = again.mount();
        assert!(second.join("acknowledged").exists());
        assert!(store(&first, "refused").is_err());
        store(&second, "later").unwrap();
        second.unmount();
    });
    assert!(first.log().contains("has stopped writing"), "{}", first.log());
    first.run("unmount --force");
    first.wait();
    let mount = again.mount();
    assert!(mount.join("later").exists() && !mount.join("refused").exists());
    mount.unmount();
}

#[test]
fn s3() {
    for store in stores() {
        live([Kind::S3(*store); 3]);
    }
}

#[test]
fn sftp() {
    live([Kind::Sftp; 3]);
}

#[test]
fn rclone() {
    live([Kind::Rclone(Program::Sshd); 3]);
    for store in sized(&[][..], stores()) {
        live([Kind::Rclone(*store); 3]);
    }
}

#[test]
fn a_mixture_with_a_disk() {
    for store in stores() {
        live([Kind::Sftp, Kind::S3(*store), Kind::Disk]);
    }
}

#[test]
fn ssh_rclone_and_the_helper_are_started_again_and_end_with_the_daemon() {
    let cloud = Cloud::new(&[Kind::Sftp, Kind::Rclone(Program::Moto), Kind::Disk]);
    let volume = cloud.volume("");
    let mount = volume.mount();
    let children = || -> Vec<u32> {
        let found = run(command("pgrep").args(["-r", "R,S,D", "-P", &mount.daemon.to_string()]));
        found.stdout.lines().map(|line| line.parse().unwrap()).collect()
    };
    wait_until("there is one of each", || children().len() == 3);
    for child in children() {
        signal(child, Signal::KILL);
    }
    store(&mount, "file").unwrap();
    assert_eq!(states(&mount), ["healthy"; 3]);
    let later = children();
    mount.unmount();
    wait_until("they have ended", || !later.iter().copied().any(crate::common::is_running));
}

#[test]
fn every_command_takes_every_kind_of_node() {
    let mut cloud = Cloud::new(&[Kind::S3(Program::Moto), Kind::Sftp, Kind::Disk]);
    let mut volume = cloud.volume("");
    let contents = random_bytes(1, MIB);
    let mount = volume.mount();
    fs::write(mount.join("file"), &contents).unwrap();
    mount.run("snapshot create s").succeeds();
    mount.unmount();

    let new = cloud.add(Kind::Rclone(Program::Moto));
    volume.run(&format!("reshape --add {}", new.display())).succeeds();
    volume.nodes.push(new);
    let new = cloud.add(Kind::S3(Program::Moto));
    volume.run(&format!("replace {} {}", volume.nodes[1].display(), new.display())).succeeds();
    volume.nodes[1] = new;
    // One argument with colons does as well as several.
    let nodes: Vec<&str> = volume.nodes.iter().map(|node| node.to_str().unwrap()).collect();
    volume.nodes = vec![nodes.join(":").into()];
    for words in ["refresh", "upgrade", "repair", "scrub", "audit", "rewind --list", "status"] {
        volume.run(words).succeeds();
    }
    run(volume.command("hold").args(["--", "true"])).succeeds();
    volume.run("extract --snapshot s --to out").succeeds();
    assert!(fs::read(volume.scratch.join("out/file")).unwrap() == contents);
    let made = fs::read_dir(&*volume.scratch).unwrap().map(|entry| entry.unwrap().file_name());
    assert_eq!(made.count(), 3, "only the log, the mount point and `out`");
}
