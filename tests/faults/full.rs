//! A volume that has filled its disks. Deleting works whatever was done to it, and a volume whose
//! disks have no byte left finds room or says how much it needs.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::process::{Child, Stdio};

use rustix::fs::FallocateFlags;

use crate::common::{Mount, Scratch, Volume, random_bytes, wait_until};
use crate::disks::mount_tmpfs;
use crate::rig::MIB;

/// Each node has a tmpfs of its own.
pub fn small_volume(nodes: usize, mebibytes: usize, flags: &str) -> Volume {
    let scratch = Scratch::new();
    let node = |index| {
        let disk = scratch.directory(format!("disk{index}"));
        mount_tmpfs(&disk, &format!("{mebibytes}m"));
        disk.join("node")
    };
    let nodes = (0..nodes).map(node).collect();
    Volume::on(scratch, nodes, flags)
}

/// Whether the change was taken. The only reason to refuse it is a lack of space.
#[track_caller]
pub fn is_taken<T>(outcome: Result<T, impl Into<io::Error>>) -> bool {
    let Err(error) = outcome.map_err(Into::into) else { return true };
    assert_eq!(error.kind(), io::ErrorKind::StorageFull, "{error}");
    false
}

/// Appends to the file until not even a block is taken.
pub fn fill(path: &Path) {
    let opened = File::options().create(true).append(true).open(path);
    let Ok(mut file) = opened else { return assert!(!is_taken(opened)) };
    let bytes = random_bytes(0, MIB / 4);
    for len in [bytes.len(), 4096] {
        while is_taken(file.write_all(&bytes[..len])) {}
    }
    file.sync_all().unwrap();
}

#[track_caller]
pub fn sync(mount: &Path) {
    File::open(mount).unwrap().sync_all().unwrap();
}

pub struct Hold(Child);

impl Hold {
    pub fn begin(volume: &Volume, mount: &Mount) -> Self {
        let mut hold = mount.command("hold");
        hold.args(["--", "sh", "-c", "touch held; read -r _; rm held"]);
        let hold = Self(hold.stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap());
        wait_until("the hold has begun", || volume.scratch.join("held").exists());
        hold
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        drop(self.0.stdin.take());
        let _ = self.0.wait();
    }
}

fn make_small_files(mount: &Path, count: usize) {
    for index in 0..count {
        fs::write(mount.join(index.to_string()), [index as u8; 100]).unwrap();
    }
}

/// A full volume with so many small files beside `fill`.
fn full_volume(files: usize) -> (Volume, Mount) {
    let volume = small_volume(3, 16, "");
    let mount = volume.mount();
    make_small_files(&mount, files);
    fill(&mount.join("fill"));
    (volume, mount)
}

fn assert_gets_its_room_back(volume: &Volume, mount: Mount) {
    fs::remove_file(mount.join("fill")).unwrap();
    sync(&mount);
    mount.unmount();
    let mount = volume.mount();
    fs::write(mount.join("new"), random_bytes(1, 6 * MIB)).unwrap();
    sync(&mount);
    wait_until("the volume is healthy", || mount.status()["state"] == "healthy");
    mount.unmount();
    volume.run("scrub").succeeds();
}

/// The same, for a volume on which no write to a node may have failed.
fn assert_was_never_stuck(volume: &Volume, mount: Mount) {
    assert!(!mount.log().contains("goes on without"));
    assert_gets_its_room_back(volume, mount);
}

#[test]
fn synced_deletions_wait_for_upkeep() {
    let (volume, mount) = full_volume(3000);
    for index in 0..3000 {
        fs::remove_file(mount.join(index.to_string())).unwrap();
        if index < 400 {
            sync(&mount);
        }
    }
    assert_was_never_stuck(&volume, mount);
}

#[test]
fn a_hold_refuses_deletions_before_the_minimum_and_they_work_again_after_it() {
    let (volume, mount) = full_volume(400);
    let open = File::open(mount.join("fill")).unwrap();
    let hold = Hold::begin(&volume, &mount);
    fs::remove_file(mount.join("fill")).unwrap();
    let delete = |index: &usize| {
        sync(&mount);
        is_taken(fs::remove_file(mount.join(index.to_string())))
    };
    let deleted = (0..400).take_while(delete).count();
    assert!((10..400).contains(&deleted), "{deleted}");
    // Its data cannot be given up now, but must not stay until the next mount.
    drop(open);
    drop(hold);
    fs::remove_file(mount.join(deleted.to_string())).unwrap();
    wait_until("the data is gone", || {
        mount.status()["space"]["used_bytes"].as_u64() < Some(1 << 20)
    });
    fs::write(mount.join("fill"), "again").unwrap();
    assert_was_never_stuck(&volume, mount);
}

#[test]
fn longer_names_and_tiny_holes_are_refused_while_changes_that_add_nothing_go_on() {
    let (volume, mount) = full_volume(3000);
    let path = |index: usize| mount.join(index.to_string());
    let lengthen =
        |index: &usize| is_taken(fs::rename(path(*index), mount.join(format!("{index:0250}"))));
    assert!((0..3000).take_while(lengthen).count() < 2000);

    let file = File::options().write(true).open(mount.join("fill")).unwrap();
    let punch = |offset: u64, len: u64| {
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        is_taken(rustix::fs::fallocate(&file, flags, offset, len))
    };
    assert!((0..50_000).take_while(|index| punch(2 * index + 1, 1)).count() < 20_000);

    // Their records are more than the whole reserve.
    let mut permissions = file.metadata().unwrap().permissions();
    for round in 0..15_000 {
        permissions.set_readonly(round % 2 == 0);
        file.set_permissions(permissions.clone()).unwrap();
    }
    fs::rename(path(2999), path(9999)).unwrap();
    assert!(punch(MIB as u64, MIB as u64));
    drop(file);
    assert_was_never_stuck(&volume, mount);
}

#[test]
fn files_that_a_snapshot_holds_can_be_deleted_and_then_the_snapshot() {
    let volume = small_volume(3, 16, "");
    let mount = volume.mount();
    for index in 0..1000 {
        fs::create_dir(mount.join(index.to_string())).unwrap();
        fs::write(mount.join(format!("{index}/file")), "bytes").unwrap();
    }
    mount.run("snapshot create old").succeeds();
    fill(&mount.join("fill"));
    // Each frees nothing, and makes a second version of its directory.
    (0..1000).for_each(|index| fs::remove_file(mount.join(format!("{index}/file"))).unwrap());
    mount.run("snapshot delete old").succeeds();
    assert_was_never_stuck(&volume, mount);
}

/// Something else takes all that is free on the nodes' disks. Release 1.1 could do that itself.
fn fill_disks(volume: &Volume) {
    volume.nodes.iter().for_each(|node| fill(&node.with_file_name("foreign")));
}

#[test]
fn without_a_free_byte_a_mount_deletes_the_commits_that_a_hold_has_left() {
    let volume = small_volume(3, 16, "");
    let mount = volume.mount();
    fs::write(mount.join("fill"), random_bytes(0, 10 * MIB)).unwrap();
    let hold = Hold::begin(&volume, &mount);
    for round in 0..20 {
        fs::write(mount.join(round.to_string()), "").unwrap();
        sync(&mount);
    }
    mount.kill();
    drop(hold);
    fill_disks(&volume);
    let mount = volume.mount();
    assert_eq!(fs::read_dir(&mount).unwrap().count(), 21);
    assert_gets_its_room_back(&volume, mount);
}

#[test]
fn without_a_free_byte_a_mount_does_without_the_second_copy_of_the_checkpoint_for_a_while() {
    let (volume, mount) = full_volume(4000);
    mount.unmount();
    fill_disks(&volume);
    let mount = volume.mount();
    assert_eq!(fs::read(mount.join("3999")).unwrap(), [3999_usize as u8; 100]);
    assert_gets_its_room_back(&volume, mount);
}

#[test]
fn status_says_how_much_room_is_needed_where_nothing_can_go() {
    let volume = small_volume(3, 16, "");
    let mount = volume.mount();
    fill(&mount.join("fill"));
    mount.unmount();
    fill_disks(&volume);
    volume.run("status").prints("too full").prints(volume.nodes[2].to_str().unwrap());
    let mount = volume.mount();
    let status = mount.status();
    for (path, node) in volume.nodes.iter().zip(status["nodes"].as_array().unwrap()) {
        let lacking = node["lacking_bytes"].as_u64().unwrap();
        assert!((1..MIB as u64).contains(&lacking), "{node}");
        let foreign = File::options().write(true).open(path.with_file_name("foreign")).unwrap();
        foreign.set_len(foreign.metadata().unwrap().len() - lacking).unwrap();
    }
    wait_until("it takes changes", || mount.status()["read_only_reason"].is_null());
    assert_eq!(mount.status()["nodes"][0]["lacking_bytes"], 0);
    assert_gets_its_room_back(&volume, mount);
}
