//! Bad input gets its cause and a next step, changes nothing, and leaves no mount.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;

use crate::common::{Run, Scratch, Volume, files_under, mount_points, run, secfs};
use crate::{copy, stored};

/// Runs `secfs WORDS` in the volume's folder, and checks that it fails without a trace.
#[track_caller]
fn refused(volume: &Volume, words: &str) -> Run {
    let state = || {
        let names = fs::read_dir(&*volume.scratch).unwrap().map(|entry| entry.unwrap().path());
        let mut names: Vec<_> = names.filter(|name| !name.ends_with("log")).collect();
        names.sort();
        let mut mounts = mount_points();
        mounts.retain(|point| point.starts_with(&*volume.scratch));
        (stored(volume), names, mounts)
    };
    let before = state();
    let words =
        words.replacen("mount ", "mount --log-file log ", words.starts_with("mount").into());
    let refusal = run(secfs(&words).current_dir(&*volume.scratch)).exits(1);
    println!("secfs {words}\n{}", refusal.stderr);
    assert!(before == state(), "secfs {words} changed something");
    assert_eq!(refusal.stdout, "");
    refusal
}

#[test]
fn impossible_parameters_come_with_ones_that_work() {
    let volume = Volume::new(2, "");
    refused(&volume, "init --secrecy 2 --tolerate 1 a b c")
        .complains("3 nodes with --secrecy 1 --tolerate 1");
    refused(&volume, "init --secrecy 0 a b c").complains("at least 1");
    refused(&volume, "init a").complains("2 to 64");
    let many: String = (0..65).map(|index| format!(" n{index}")).collect();
    refused(&volume, &format!("init {many}")).complains("2 to 64");
    refused(&volume, "init --code reed-muller a b c d e f").complains("nearest that work");
}

#[test]
fn init_takes_only_empty_directories() {
    let volume = Volume::new(3, "");
    fs::write(volume.scratch.directory("full").join("thesis"), "years of work").unwrap();
    refused(&volume, "init a b full").complains("full").complains("not empty");
    refused(&volume, "init a b node1").complains("node1").complains("already");
    refused(&volume, "init a b full/thesis").complains("thesis");
    refused(&volume, "init a b a/inner").complains("inner");

    volume.scratch.directory("disk/lost+found");
    fs::write(volume.scratch.directory("share").join(".DS_Store"), "").unwrap();
    for name in [".zfs", ".snapshots", "#recycle", ".dropbox.cache", ".stversions"] {
        volume.scratch.directory(format!("share/{name}/old"));
    }
    fs::write(volume.scratch.join("disk/aquota.user"), "quotas").unwrap();
    let nodes = vec![volume.scratch.join("disk"), volume.scratch.join("share")];
    let littered = Volume::on(Scratch::new(), nodes, "");
    littered.mount().unmount();
    assert!(littered.nodes[0].join("aquota.user").exists());
    assert!(littered.nodes[1].join(".zfs/old").exists());
}

#[test]
fn one_directory_counts_once() {
    let volume = Volume::new(3, "");
    symlink("node0", volume.scratch.join("link")).unwrap();
    symlink(volume.scratch.directory("empty"), volume.scratch.join("alias")).unwrap();
    copy(&volume.nodes[0], &volume.scratch.join("copy"));
    refused(&volume, "init a b a/").complains("twice");
    refused(&volume, "init a empty alias").complains("alias");
    refused(&volume, "mount node0 node1 node0 mount").complains("node0");
    refused(&volume, "mount node0 node1 link mount").complains("link");
    refused(&volume, "mount node0 node1 copy mount").complains("copy");
}

#[test]
fn nodes_must_be_of_one_volume_and_enough() {
    let volume = Volume::new(6, "");
    run(secfs("init other0 other1").current_dir(&*volume.scratch)).succeeds();
    refused(&volume, "mount node0 node1 node2 node3 other0 mount").complains("other0");
    refused(&volume, "mount node0 node1 node2 gone mount").complains("3").complains("4");
    refused(&volume, "mount gone away mount").complains("secfs init");
}

#[test]
fn a_newer_format_is_refused() {
    let volume = Volume::new(2, "");
    for node in &volume.nodes {
        let is_header = |bytes: &[u8]| bytes.starts_with(b"secfs");
        for (path, _) in files_under(node) {
            let mut bytes = fs::read(&path).unwrap();
            if is_header(&bytes) {
                bytes[8] += 1;
                fs::write(path, bytes).unwrap();
            }
        }
    }
    refused(&volume, "mount node0 node1 mount").complains("newer");
    refused(&volume, "repair node0 node1").complains("newer");
}

#[test]
fn the_mount_point_must_be_a_directory_apart_from_the_nodes() {
    let volume = Volume::new(3, "");
    volume.scratch.directory("node2/inner");
    fs::write(volume.scratch.join("file"), "").unwrap();
    symlink("node1", volume.scratch.join("link")).unwrap();
    let on = |point: &str| refused(&volume, &format!("mount node0 node1 node2 {point}"));
    on("nowhere").complains("does not exist").complains("mkdir");
    on("file").complains("not a directory");
    on("node1/").complains("is the node");
    on("link").complains("is the node");
    on(".").complains("holds the node");
    on("node2/inner").complains("lies inside the node");
    on("").complains("is a node");
    refused(&volume, "mount node0 node1 node2/inner").complains("lies inside a node");
}

#[test]
fn a_volume_is_mounted_once_and_so_is_a_mount_point() {
    let volume = Volume::new(2, "");
    volume.scratch.directory("second");
    run(secfs("init other0 other1").current_dir(&*volume.scratch)).succeeds();
    copy(&volume.nodes[0], &volume.scratch.join("copy0"));
    copy(&volume.nodes[1], &volume.scratch.join("copy1"));
    let mount = volume.mount_with("--read-only");
    refused(&volume, "mount node0 node1 second").complains("already mounted on");
    refused(&volume, "mount other0 other1 mount").complains("already mounts");
    refused(&volume, "extract --to out node0 node1").complains("already mounted on");
    refused(&volume, "repair --onto mount/node mount").complains("holds the node");

    // A command about the copy must not reach the daemon of the original.
    refused(&volume, "snapshot create name copy0 copy1").complains("a copy of the volume");
    let copy = run(secfs("status --json copy0 copy1").current_dir(&*volume.scratch)).succeeds();
    assert!(copy.json()["mount"].is_null());
    mount.unmount();
    refused(&volume, "unmount mount").complains("no volume is mounted");
    refused(&volume, "status mount").complains("no volume is mounted");
}

#[test]
fn a_source_of_randomness_that_is_none_is_refused() {
    let volume = Volume::new(2, "--entropy os");
    crate::common::write_random(&volume.scratch.join("noise"), 1, 1 << 20);
    for source in ["./noise", "/dev/zero", "/dev/null", "./missing"] {
        let name = &source[2..];
        refused(&volume, &format!("init --entropy {source} a b")).complains(name);
        refused(&volume, &format!("mount -o entropy={source} node0 node1 mount")).complains(name);
        refused(&volume, &format!("refresh --entropy {source} node0 node1")).complains(name);
    }
    let mount = volume.mount_with("--entropy /dev/urandom");
    mount.run("refresh --entropy os").exits(1).complains("mounted with --entropy /dev/urandom");
    mount.run("refresh --entropy /dev/urandom").succeeds();
}

#[test]
fn paths_may_be_relative_and_hold_any_bytes() {
    let scratch = Scratch::new();
    let path = |bytes: &'static [u8]| OsStr::from_bytes(bytes);
    let nodes = [path(b"with space/"), path(b"./a:b,c"), path(b"../here/\xff\n\"\\")];
    let (here, point) = (scratch.directory("here"), path(b"mount: \xfe\\/"));
    fs::create_dir(here.join(point)).unwrap();
    run(secfs("init").args(nodes).current_dir(&here)).succeeds();

    let mut mount = secfs("mount");
    mount.args(&nodes[1..]).args(["--log-file", "log"]).arg(nodes[0]).arg(point);
    run(mount.current_dir(&here)).succeeds();
    fs::write(here.join(point).join("file"), "contents").unwrap();
    let status = run(secfs("status").arg(point).current_dir(&here)).succeeds();
    status.prints("with space").prints(r#"\xff\x0a"\\"#);
    run(secfs("unmount").arg(point).current_dir(&here)).succeeds();

    run(secfs("extract --to out").arg("with space:\u{fffd}:").current_dir(&here)).exits(4);
    fs::rename(here.join(nodes[1]), here.join("plain")).unwrap();
    run(secfs("extract --to out").arg("with space/::plain").current_dir(&here)).succeeds();
    assert_eq!(fs::read(here.join("out/file")).unwrap(), b"contents");
}
