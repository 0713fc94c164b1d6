//! `extract`.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::path::Path;

use crate::common::{
    Volume, assert_same_tree, command, files_under, require_root, run, sample_tree, sized,
};
use crate::machine::{NOBODY, secfs_as};
use crate::{add_lost_file, copy, filled, sh, stored};

fn shell(directory: &Path, script: &str) {
    run(command("sh").args(["-ec", script]).current_dir(directory)).succeeds();
}

fn volume_of(prepare: &str) -> Volume {
    require_root();
    let volume = Volume::new(6, "");
    let tree = volume.scratch.join("tree");
    sample_tree(&tree);
    copy(Path::new(sized("/usr/include/linux", "/usr/include")), &tree.join("headers"));
    shell(&tree, prepare);
    let mount = volume.mount_with("-o dev,suid");
    copy(&tree, &mount);
    mount.unmount();
    volume
}

#[test]
fn a_user_gets_a_real_tree_back_exactly_from_read_only_nodes() {
    let volume = volume_of(
        "mkfifo pipe; setfattr -n user.note -v kept a/1.bin; setfacl -m u:12:r a/1.bin
         setfacl -dm u:12:rx empty; mkdir locked; ln a/4096.bin locked/file; chmod 500 locked
         chown -Rh 65534:65534 .; chmod 6755 a/0.bin",
    );
    shell(&volume.scratch, "chmod -R a+rX,a-w node?; mkdir out; chown 65534 out");
    let before = stored(&volume);
    let words = "extract --to out/new node5 node0 node3 node2";
    let extract = run(&mut secfs_as(NOBODY, &volume.scratch, words)).succeeds();
    assert_eq!(extract.stderr, "");
    let copy = volume.scratch.join("out/new/tree");
    assert_same_tree(&volume.scratch.join("tree"), &copy);
    assert!(fs::metadata(copy.join("holes")).unwrap().blocks() < 100);
    assert!(before == stored(&volume));
}

#[test]
fn only_root_keeps_owners_devices_and_others_set_id_bits() {
    let volume = volume_of(
        "mknod null c 1 3; chown -h 12:34 link a a/0.bin; chmod 6755 a/0.bin
         setfattr -hn trusted.note -v kept link",
    );
    volume.run("extract --to out").succeeds();
    assert_same_tree(&volume.scratch.join("tree"), &volume.scratch.join("out/tree"));

    shell(&volume.scratch, "chmod -R a+rX node?");
    chown(volume.scratch.directory("user"), Some(NOBODY), None).unwrap();
    let words = "extract --to user node0 node1 node2 node3";
    run(&mut secfs_as(NOBODY, &volume.scratch, words)).exits(1).complains("tree/null");
    let program = fs::metadata(volume.scratch.join("user/tree/a/0.bin")).unwrap();
    assert_eq!((program.uid(), program.permissions().mode() & 0o7777), (NOBODY, 0o755));
}

#[test]
fn paths_and_snapshots_can_be_chosen() {
    let volume = filled(3, "");
    volume.run("snapshot create early").succeeds();
    let mount = volume.mount();
    fs::remove_dir_all(mount.join("tree/a")).unwrap();
    mount.unmount();

    let paths = "--path /tree/a/ --path tree/a/1.bin --path tree/link";
    volume.run(&format!("extract --to out {paths}")).exits(1).complains("tree/a");
    assert!(!volume.scratch.join("out").exists());
    volume.run(&format!("extract --to out --snapshot early {paths}")).succeeds();
    assert_same_tree(&volume.scratch.join("tree/a"), &volume.scratch.join("out/tree/a"));
    assert_eq!(fs::read_dir(volume.scratch.join("out/tree")).unwrap().count(), 2);
    volume.run("extract --to out --snapshot late").exits(1).complains("no snapshot");
    volume.run("extract --to out --path ../x").exits(2);
    volume.run("extract --to out --path tree/dangling/x").exits(1);
}

#[test]
fn nothing_is_written_outside_the_destination_or_overwritten_unasked() {
    let volume = filled(3, "");
    let (outside, there) =
        (volume.scratch.directory("outside"), volume.scratch.directory("out/tree"));
    fs::write(outside.join("file"), "mine").unwrap();
    symlink(&outside, there.join("a")).unwrap();
    symlink(outside.join("file"), there.join("holes")).unwrap();
    fs::write(there.join("link"), "mine").unwrap();

    let extract = volume.run("extract --json --to out").exits(1).complains("--overwrite").json();
    assert_eq!(extract["unwritten"].as_array().unwrap().len(), 3);
    assert_eq!(fs::read(there.join("link")).unwrap(), b"mine");
    volume.run("extract --overwrite --to out").succeeds();
    assert_same_tree(&volume.scratch.join("tree"), &there);
    assert_eq!(files_under(&outside), [(outside.join("file"), 4)]);

    let mount = volume.mount();
    fs::create_dir(mount.join("node1")).unwrap();
    mount.unmount();
    volume.run("extract --to node0/out").exits(1).complains("never hold plain files");
    volume.run("extract --to .").exits(1).complains("never hold plain files");
}

#[test]
fn damage_is_listed_and_the_rest_is_copied() {
    let volume = filled(3, "");
    add_lost_file(&volume, 2);
    let out = volume.scratch.directory("out");
    fs::write(out.join("large"), "an older copy").unwrap();
    volume.run("extract --overwrite --to out").exits(4).prints("  large\n");
    assert_same_tree(&volume.scratch.join("tree"), &out.join("tree"));
    assert_eq!(fs::read(out.join("large")).unwrap(), b"an older copy");
    assert_eq!(fs::read_dir(out).unwrap().count(), 2);
}

#[test]
fn it_checks_for_room_first_and_counts_what_is_there() {
    require_root();
    let volume = Volume::new(3, "");
    let mount = volume.mount();
    sh(
        &mount,
        "mkdir d; for name in a b c; do head -c 1M /dev/urandom > d/$name; done; truncate -s 1G hole",
    );
    mount.unmount();
    sh(&volume.scratch, "mkdir small; mount -t tmpfs -o size=2560k none small");
    volume.run("extract --to small/out").exits(1).complains("nothing was copied");
    assert_eq!(sh(&volume.scratch, "ls -A small"), "");
    volume.run("extract --fill --to small/out").exits(1).complains("No space left");
    sh(&volume.scratch, "mount -o remount,size=4608k small");
    volume.run("extract --overwrite --to small/out").succeeds();
}
