//! Journal files: when they come and go, and what a crash or a slip costs while they are there.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::common::{Mount, run, wait_until};
use crate::rig::{Rig, flip_bit, store};

/// Large enough for a journal file to be made.
const DISK: &str = "128m";

fn journal(node: &Path) -> Option<PathBuf> {
    let mut paths = fs::read_dir(node).unwrap().map(|entry| entry.unwrap().path());
    paths.find(|path| path.file_name().unwrap().as_encoded_bytes().starts_with(b"journal-"))
}

fn journals(rig: &Rig) -> Vec<PathBuf> {
    rig.nodes.iter().filter_map(|node| journal(node)).collect()
}

/// Stores small files until every node has a journal file, and then some more.
fn burst(rig: &mut Rig, mount: &Mount, name: &str) {
    wait_until("every node has a journal file", || {
        (0..10).for_each(|_| store(&mount.join("stamp"), b"now").unwrap());
        journals(rig).len() == rig.nodes.len()
    });
    for index in 0..12 {
        rig.write(mount, &format!("{name}-{index}"), 3000 * index);
    }
}

#[test]
fn it_goes_when_the_volume_is_idle_or_unmounted() {
    let mut rig = Rig::on_tmpfs(3, DISK);
    let mount = rig.mount();
    burst(&mut rig, &mount, "early");
    wait_until("the journal files have gone", || journals(&rig).is_empty());
    burst(&mut rig, &mount, "late");
    mount.unmount();
    assert_eq!(journals(&rig), [""; 0].map(PathBuf::from));
    rig.assert_whole();
}

#[test]
fn the_option_keeps_every_file_as_it_was_written() {
    let rig = Rig::on_tmpfs(3, DISK);
    for flags in ["--no-journal", "-o no_journal"] {
        let mount = rig.mount_with(flags);
        for _ in 0..100 {
            store(&mount.join("stamp"), b"now").unwrap();
            assert!(journals(&rig).is_empty());
        }
        mount.unmount();
    }
}

#[test]
fn what_a_crash_leaves_in_it_is_read_with_a_node_lost_and_then_moves_out() {
    let mut rig = Rig::on_tmpfs(3, DISK);
    let mount = rig.mount();
    wait_until("a crash leaves the journal files", || {
        burst(&mut rig, &mount, "file");
        journals(&rig).len() == 3
    });
    mount.kill();
    // With a node lost, only the second half of a record makes up for this.
    let spoilt = journal(&rig.nodes[1]).unwrap();
    let bytes = fs::read(&spoilt).unwrap();
    let first_label = bytes.chunks(4096).position(|block| block[4000..4032] == [0; 32]).unwrap();
    for offset in [0, first_label * 4096 + 4095] {
        flip_bit(&spoilt, offset);
    }
    (0..3).for_each(|lost| rig.read_all_without(&[lost]));
    let mount = rig.mount();
    wait_until("the journal files have gone", || journals(&rig).is_empty());
    rig.drill_mounted(mount, "repair");
}

#[test]
fn deleting_or_emptying_it_under_a_writer_costs_that_node_alone() {
    let mut rig = Rig::on_tmpfs(6, DISK);
    let mount = rig.mount();
    burst(&mut rig, &mount, "before");
    fs::remove_file(journal(&rig.nodes[0]).unwrap()).unwrap();
    fs::write(journal(&rig.nodes[1]).unwrap(), "").unwrap();
    burst(&mut rig, &mount, "after");
    rig.drill_mounted(mount, "repair");
}

#[test]
fn a_hold_empties_it_although_a_program_keeps_syncing() {
    let mut rig = Rig::on_tmpfs(3, DISK);
    let mount = rig.mount();
    burst(&mut rig, &mount, "file");
    let is_done = AtomicBool::new(false);
    let script = "for _ in 1 2 3 4 5; do find disk? -name 'journal-*'; sleep 0.1; done";
    let held = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                store(&mount.join("stamp"), b"now").unwrap();
            }
        });
        let held = run(mount.command("hold").args(["--", "sh", "-c", script]).stdin(Stdio::null()));
        is_done.store(true, Ordering::Relaxed);
        held
    });
    assert_eq!(held.succeeds().stdout, "");
    burst(&mut rig, &mount, "again");
    rig.drill_mounted(mount, "repair");
}

#[test]
fn a_follower_reads_records_and_then_the_files_that_they_become() {
    let mut rig = Rig::on_tmpfs(3, DISK);
    let mount = rig.mount();
    let point = rig.scratch.directory("follower");
    run(rig.command("mount --read-only --follow --log-file follower.log").arg(&point)).succeeds();
    let follower = Mount::adopt(&point, &rig.scratch.join("follower.log"));
    burst(&mut rig, &mount, "file");
    wait_until("the follower shows the last file", || {
        store(&mount.join("stamp"), b"now").unwrap();
        fs::metadata(follower.join("file-11")).is_ok_and(|it| it.len() > 0)
    });
    rig.read_all(&follower);
    wait_until("the journal files have gone", || journals(&rig).is_empty());
    rig.read_all(&follower);
}
