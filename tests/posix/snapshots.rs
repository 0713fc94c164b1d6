//! Snapshots as programs see them.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use rustix::io::Errno;

use crate::common::{Mapping, assert_same_tree, sample_tree};
use crate::{fails_with, mount, remount, sh, volume};

#[test]
fn a_snapshot_keeps_the_tree_and_stays_out_of_the_way() {
    let volume = volume();
    let mount = mount(&volume);
    sample_tree(&volume.scratch.directory("tree"));
    sh(&mount, "cp -a ../tree/. .");
    mount.run("snapshot create first").succeeds();
    assert_eq!(sh(&mount, "echo more >> a/4097.bin; find . -mindepth 1 -delete; ls -A"), "");
    let mount = remount(&volume, mount);
    assert_same_tree(&volume.scratch.join("tree"), &mount.join(".snapshots/first"));
    sh(&mount, "cp -a .snapshots/first/. .");
    assert_eq!(
        sh(&mount, "cd .snapshots/first/a; /bin/pwd -P"),
        format!("{}/.snapshots/first/a", mount.display())
    );
    mount.run("snapshot delete first").succeeds();
    let mount = remount(&volume, mount);
    assert_same_tree(&volume.scratch.join("tree"), &mount);
    mount.unmount();
}

#[test]
fn nothing_in_a_snapshot_can_be_changed_even_by_root() {
    let volume = volume();
    let mount = mount(&volume);
    fs::write(mount.join("file"), "text").unwrap();
    mount.run("snapshot create s").succeeds();
    let (top, file) = (mount.join(".snapshots"), mount.join(".snapshots/s/file"));
    fails_with(Errno::ROFS, File::options().write(true).open(&file));
    fails_with(Errno::ROFS, File::create(top.join("s/new")));
    fails_with(Errno::ROFS, fs::remove_file(&file));
    fails_with(Errno::ROFS, fs::rename(&file, mount.join("moved")));
    fails_with(Errno::ROFS, std::os::unix::fs::chown(&file, Some(1), None));
    fails_with(Errno::XDEV, fs::hard_link(&file, mount.join("link")));
    fails_with(Errno::ROFS, fs::create_dir(top.join("new")));
    fails_with(Errno::ROFS, fs::remove_dir(top.join("s")));
    fails_with(Errno::ROFS, fs::rename(&top, mount.join("moved")));
    fails_with(Errno::EXIST, fs::create_dir(&top));
    fs::create_dir_all(mount.join("below/.snapshots")).unwrap();
    assert_eq!(fs::read(file).unwrap(), b"text");
    mount.unmount();
}

#[test]
fn the_kernels_caches_follow_snapshots_at_once() {
    let volume = volume();
    let mount = mount(&volume);
    let look = "ls .snapshots; cat .snapshots/s/file 2> /dev/null || echo absent";
    let writer = Mapping::new(&mount.join("file"), 3);
    for text in ["one", "two"] {
        assert_eq!(sh(&mount, look), "absent");
        // Still mapped, so only the kernel has it.
        writer.store(0, text.as_bytes());
        mount.run("snapshot create s").succeeds();
        assert_eq!(sh(&mount, look), format!("s\n{text}"));
        mount.run("snapshot delete s").succeeds();
    }
    mount.run("snapshot create s").succeeds();
    let left_open = File::open(mount.join(".snapshots/s/file")).unwrap();
    mount.run("snapshot delete s").succeeds();
    fails_with(Errno::STALE, left_open.read_at(&mut [0], 0));
    drop((writer, left_open));
    mount.unmount();
}
