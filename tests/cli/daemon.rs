//! However a mount ends, what was written is stored.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::process::Stdio;

use rustix::process::Signal;

use crate::common::{
    Mapping, Mount, SECFS, Volume, command, is_mounted, is_running, random_bytes, require_root,
    run, signal, wait_until,
};

/// Writes `contents`, and neither syncs nor closes the file.
fn write_and_hold(mount: &Mount, contents: &[u8]) -> std::process::Child {
    let mut holder = command("dd");
    holder.arg(format!("of={}", mount.join("file").display())).args(["bs=64K", "status=none"]);
    let mut holder = holder.stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    holder.stdin.as_mut().unwrap().write_all(contents).unwrap();
    let counters = format!("/proc/{}/io", holder.id());
    let written = format!("wchar: {}\n", contents.len());
    wait_until("dd has written", || fs::read_to_string(&counters).unwrap().contains(&written));
    holder
}

#[track_caller]
fn assert_holds(volume: &Volume, name: &str, contents: &[u8]) {
    let mount = volume.mount();
    assert!(fs::read(mount.join(name)).unwrap() == contents);
    mount.unmount();
}

#[test]
fn signals_and_force_store_the_dirty_pages_of_a_busy_mount() {
    let volume = Volume::new(3, "");
    for (seed, ending) in [Some(Signal::INT), Some(Signal::TERM), None].into_iter().enumerate() {
        let contents = random_bytes(seed as u64, 6 << 20 | 77);
        let mount = volume.mount();
        let mut holder = write_and_hold(&mount, &contents);
        mount.run("unmount").exits(1).complains("in use");
        let mapping = Mapping::new(&mount.join("mapped"), 100_000);
        mapping.store(0, &contents[..100_000]);
        match ending {
            Some(ending) => signal(mount.daemon, ending),
            None => drop(mount.run("unmount --force").succeeds()),
        }
        mount.wait();
        assert!(!is_mounted(&volume.point));
        holder.wait().unwrap();
        drop(mapping);
        assert_holds(&volume, "file", &contents);
        assert_holds(&volume, "mapped", &contents[..100_000]);
    }
}

#[test]
fn a_snapshot_holds_what_is_still_in_the_kernels_cache() {
    let volume = Volume::new(3, "");
    let contents = random_bytes(1, 6 << 20 | 77);
    let mount = volume.mount();
    let mapping = Mapping::new(&mount.join("file"), contents.len());
    mapping.store(0, &contents);
    mount.run("snapshot create now").succeeds();
    assert!(fs::read(mount.join(".snapshots/now/file")).unwrap() == contents);
}

#[test]
fn a_mount_straight_after_umount_waits_for_the_old_daemon() {
    require_root();
    let volume = Volume::new(3, "");
    for (seed, words) in [&["umount"][..], &["fusermount3", "-u"]].into_iter().enumerate() {
        let contents = random_bytes(seed as u64, 24 << 20);
        let old = volume.mount();
        fs::write(old.join("file"), &contents).unwrap();
        run(command(words[0]).args(&words[1..]).arg(&volume.point)).succeeds();
        assert_holds(&volume, "file", &contents);
        old.wait();
    }
}

/// Call while too many nodes are away. Only the next commit finds that out, so this is taken.
fn write_what_cannot_be_stored(mount: &Mount) {
    File::options()
        .append(true)
        .open(mount.join("file"))
        .unwrap()
        .write_all(b", and more")
        .unwrap();
}

fn mount_with_a_stored_file(volume: &Volume) -> Mount {
    let mount = volume.mount_with("--deadline 1");
    fs::write(mount.join("file"), "stored").unwrap();
    File::open(&mount).unwrap().sync_all().unwrap();
    mount
}

#[test]
fn unmount_refuses_to_give_up_changes_that_cannot_be_stored_just_now() {
    for (nodes, away) in [(3, &[0, 1][..]), (6, &[0, 1, 2])] {
        let volume = Volume::new(nodes, "");
        let mount = mount_with_a_stored_file(&volume);
        volume.without(away, || {
            write_what_cannot_be_stored(&mount);
            let refusal = mount.run("unmount").exits(1);
            refusal.complains("stays mounted").complains("too few nodes").complains("--force");
            assert!(is_mounted(&volume.point));
        });
        mount.unmount();
        assert_holds(&volume, "file", b"stored, and more");
    }
}

#[test]
fn a_forced_unmount_reports_a_last_commit_that_failed() {
    let volume = Volume::new(3, "");
    let mount = mount_with_a_stored_file(&volume);
    volume.without(&[0, 1, 2], || {
        write_what_cannot_be_stored(&mount);
        mount.run("unmount --force").exits(1).complains("may be lost");
        assert!(!is_mounted(&volume.point));
        mount.wait();
    });
    assert_holds(&volume, "file", b"stored");
}

#[test]
fn a_dead_mount_point_is_cleared() {
    let volume = Volume::new(3, "");
    let mount = volume.mount();
    fs::write(mount.join("file"), "synced").unwrap();
    File::open(mount.join("file")).unwrap().sync_all().unwrap();
    mount.kill();
    assert!(is_mounted(&volume.point));
    assert_holds(&volume, "file", b"synced");
    assert!(!is_mounted(&volume.point));

    volume.mount().kill();
    run(crate::common::secfs("unmount").arg(&volume.point)).exits(1).complains("had died");
    assert!(!is_mounted(&volume.point));
}

#[test]
fn the_daemon_keeps_nothing_of_its_caller_and_dumps_no_core() {
    require_root();
    let volume = Volume::new(2, "");
    let script = r#"ulimit -c 100; exec "$0" mount --log-file log node0 node1 "$1" 7>inherited"#;
    let mut shell = command("bash");
    shell.args(["-c", script, SECFS]).arg(&volume.point).process_group(0);
    run(shell.current_dir(&*volume.scratch).env("SECFS_LOG", "trace")).succeeds();
    let mount = Mount::adopt(&volume.point, &volume.scratch.join("log"));

    let process = std::path::PathBuf::from(format!("/proc/{}", mount.daemon));
    assert_eq!(fs::read_link(process.join("cwd")).unwrap().to_str(), Some("/"));
    let open = fs::read_dir(process.join("fd")).unwrap();
    assert!(
        !open.flat_map(|entry| fs::read_link(entry?.path())).any(|to| to.ends_with("inherited"))
    );
    let limits = fs::read_to_string(process.join("limits")).unwrap();
    let core = limits.lines().find_map(|line| line.strip_prefix("Max core file size")).unwrap();
    assert_eq!(core.split_whitespace().collect::<Vec<_>>(), ["0", "0", "bytes"]);

    fs::write(mount.join("secret-name"), "secret-content").unwrap();
    fs::rename(mount.join("secret-name"), mount.join("secret-other")).unwrap();
    mount.unmount();
    let log = fs::read_to_string(volume.scratch.join("log")).unwrap();
    assert!(log.contains("unmounted") && !log.contains("secret"), "{log}");
}

#[test]
fn a_read_only_mount_writes_to_no_node() {
    let volume = crate::filled(3, "");
    let before = crate::stored(&volume);
    let mount = volume.mount_with("-o ro");
    let refusal = fs::write(mount.join("new"), "").unwrap_err();
    assert_eq!(refusal.kind(), std::io::ErrorKind::ReadOnlyFilesystem);
    mount.run("snapshot create name").exits(1).complains("read-only");
    mount.run("scrub").succeeds();
    mount.unmount();
    assert!(before == crate::stored(&volume));
}

fn deputy_of(mount: &Mount) -> u32 {
    let children = run(command("pgrep").args(["--parent", &mount.daemon.to_string()]));
    children.stdout.trim().parse().unwrap()
}

#[test]
fn a_signal_to_every_secfs_process_stores_everything_and_ends_them_all() {
    let volume = Volume::new(3, "");
    let contents = random_bytes(2, 1 << 20 | 77);
    let mount = volume.mount();
    let (deputy, mut holder) = (deputy_of(&mount), write_and_hold(&mount, &contents));
    signal(deputy, Signal::TERM);
    signal(mount.daemon, Signal::TERM);
    mount.wait();
    assert!(!is_mounted(&volume.point));
    wait_until("the deputy has ended", || !is_running(deputy));
    holder.wait().unwrap();
    assert_holds(&volume, "file", &contents);
}

#[test]
fn a_deputy_that_is_killed_is_replaced() {
    let volume = Volume::new(3, "");
    let mount = volume.mount();
    let deputy = deputy_of(&mount);
    signal(deputy, Signal::KILL);
    wait_until("the deputy has ended", || !is_running(deputy));
    fs::write(mount.join("file"), "contents").unwrap();
    mount.unmount();
    assert!(!is_mounted(&volume.point));
    assert_holds(&volume, "file", b"contents");
}
