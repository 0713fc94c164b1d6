//! What programs meet at their own calls while nodes are away, full or hung.
//!
//! The bounds on time only tell one behaviour from another, and are far from both.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::process::{Child, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::common::{
    Mount, Scratch, Volume, command, is_running, random_bytes, require_root, run, signal,
    wait_until,
};
use crate::disks::{Bindfs, mount_tmpfs};
use crate::rig::{MIB, store};

/// Six nodes in the folder `disk`.
fn volume_on(scratch: Scratch) -> Volume {
    let nodes = (0..6).map(|index| scratch.join(format!("disk/node{index}"))).collect();
    Volume::on(scratch, nodes, "")
}

/// A writer that never syncs or closes, with all that it was told was written.
struct Recorder {
    file: File,
    written: Vec<u8>,
}

impl Recorder {
    /// One that also reads goes through the kernel's cache.
    fn new(mount: &Mount, also_reads: bool) -> Self {
        let file =
            File::options().read(also_reads).write(true).create_new(true).open(mount.join("log"));
        Self { file: file.unwrap(), written: Vec::new() }
    }

    fn write(&mut self, len: usize) -> io::Result<()> {
        let piece = random_bytes(self.written.len() as u64, len);
        let taken = self.file.write(&piece)?;
        self.written.extend(&piece[..taken]);
        Ok(())
    }

    /// Writes without a pause, and returns the errno that stops it.
    fn write_until_refused(&mut self, len: usize) -> i32 {
        let (start, mut outcome) = (Instant::now(), Ok(()));
        wait_until("a write fails", || {
            outcome = self.write(len);
            outcome.is_err()
        });
        eprintln!("refused after {:?} and {} bytes", start.elapsed(), self.written.len());
        // The promise is 5 s. The kernel's own write-back would take 30.
        assert!(start.elapsed() < Duration::from_secs(10));
        outcome.unwrap_err().raw_os_error().unwrap()
    }

    /// Waits until the nodes hold it all, with no one asking for that.
    fn assert_stored(self, volume: &Volume, mount: Mount) {
        wait_until("all that was written is stored", || {
            let copy = Scratch::new();
            run(command("cp").arg("-r").args(&volume.nodes).arg(&*copy));
            let nodes = volume.nodes.iter().map(|node| copy.join(node.file_name().unwrap()));
            let nodes = nodes.collect();
            let copy = Volume::existing(copy, nodes);
            copy.run("extract --to out");
            fs::read(copy.scratch.join("out/log")).is_ok_and(|stored| stored == self.written)
        });
        drop(self.file);
        mount.unmount();
    }
}

#[test]
fn with_too_few_nodes_a_writer_is_stopped_and_loses_nothing() {
    for (nodes, away, also_reads) in [(3, &[0, 1][..], false), (6, &[0, 1, 2], true)] {
        let volume = Volume::new(nodes, "");
        let mount = volume.mount();
        let mut recorder = Recorder::new(&mount, also_reads);
        recorder.write(100).unwrap();
        volume.without(away, || assert_eq!(recorder.write_until_refused(100), libc::EROFS));
        recorder.assert_stored(&volume, mount);
    }
}

#[test]
fn with_no_room_a_writer_is_stopped_and_loses_nothing() {
    for (filled_by_others, also_reads) in [(false, false), (false, true), (true, false)] {
        let scratch = Scratch::new();
        mount_tmpfs(&scratch.directory("disk"), "24m");
        let volume = volume_on(scratch);
        let mount = volume.mount();
        let mut recorder = Recorder::new(&mount, also_reads);
        recorder.write(100_000).unwrap();
        let ballast = volume.scratch.join("disk/ballast");
        if filled_by_others {
            assert!(store(&ballast, &vec![0; 24 * MIB]).is_err());
        }
        assert_eq!(recorder.write_until_refused(300_000), libc::ENOSPC);
        assert!(recorder.written.len() < 8 * MIB);
        if filled_by_others {
            fs::remove_file(ballast).unwrap();
        }
        recorder.assert_stored(&volume, mount);
    }
}

#[test]
fn a_synchronous_write_fails_if_it_cannot_be_stored() {
    for (options, flags) in [("", libc::O_SYNC), ("", libc::O_DSYNC), ("-o sync", 0)] {
        let volume = Volume::new(3, "");
        let mount = volume.mount_with(options);
        let file = File::options()
            .write(true)
            .create_new(true)
            .custom_flags(flags)
            .open(mount.join("file"));
        let mut file = file.unwrap();
        file.write_all(b"stored").unwrap();
        let refusal = volume.without(&[0, 1], || file.write_all(b"not stored").unwrap_err());
        assert_eq!(refusal.raw_os_error(), Some(libc::EROFS));
    }
}

/// Whether a change that nobody syncs survives a crash two seconds later.
fn survives_a_short_pause(volume: &Volume) -> bool {
    let mount = volume.mount();
    store(&mount.join("synced"), b"text").unwrap();
    let mut file = File::create(mount.join("file")).unwrap();
    file.write_all(b"text").unwrap();
    sleep(Duration::from_secs(2));
    mount.kill();
    drop(file);
    let mount = volume.mount();
    let survived = fs::read(mount.join("file")).is_ok_and(|stored| stored == b"text");
    mount.unmount();
    survived
}

#[test]
fn a_pause_brings_a_commit_unless_that_costs_a_request() {
    assert!(survives_a_short_pause(&Volume::new(3, "")));
    let volume = Volume::new(3, "");
    let _provider = Bindfs::start(&volume.nodes[0], "");
    assert!(!survives_a_short_pause(&volume));
}

/// Starts a shell command in the mount, and returns once it has been in one request for a while.
fn start_waiting(mount: &Path, script: &str) -> Child {
    let mut shell = command("bash");
    let child =
        shell.args(["-c", script]).current_dir(mount).stdout(Stdio::null()).spawn().unwrap();
    let state = |name| fs::read_to_string(format!("/proc/{}/{name}", child.id())).unwrap();
    wait_until(&format!("`{script}` waits for the nodes"), || {
        let before = state("status");
        sleep(Duration::from_millis(300));
        let sleeps = before.contains("State:\tS") || before.contains("State:\tD");
        sleeps && state("status") == before
    });
    child
}

#[track_caller]
fn end(mut program: Child, fatal: Signal) {
    signal(program.id(), fatal);
    wait_until("the program has ended", || program.try_wait().unwrap().is_some());
}

/// Far beyond the patience of `wait_until`.
const PATIENT: &str = "--deadline 1000 --memory 16M";

#[test]
fn programs_that_wait_for_hung_nodes_can_be_killed_and_change_nothing_later() {
    let scratch = Scratch::new();
    let disk = Bindfs::start(&scratch.join("disk"), "");
    let volume = volume_on(scratch);
    let mount = volume.mount();
    store(&mount.join("old"), &random_bytes(1, MIB)).unwrap();
    mount.unmount();
    let mount = volume.mount_with(PATIENT);
    disk.hang();

    for (script, fatal) in [
        ("exec dd if=/dev/zero of=synced count=1 conv=fsync", Signal::TERM),
        ("exec dd if=/dev/zero of=synchronous count=1 oflag=sync", Signal::KILL),
        ("exec dd if=old iflag=direct bs=4k", Signal::KILL),
        ("exec cat old", Signal::TERM),
        ("exec dd if=/dev/zero of=direct bs=1M", Signal::KILL),
        ("exec dd if=/dev/zero bs=1M 1<> cached", Signal::TERM),
    ] {
        end(start_waiting(&mount, script), fatal);
    }
    let sizes =
        || ["synchronous", "direct", "cached"].map(|it| mount.join(it).metadata().unwrap().len());
    let sizes_when_killed = sizes();
    assert_eq!(sizes_when_killed[0], 512);

    disk.resume();
    store(&mount.join("later"), &random_bytes(2, 8 * MIB)).unwrap();
    mount.unmount();
    let mount = volume.mount();
    let size = |name| mount.join(name).metadata().unwrap().len();
    assert_eq!(["synchronous", "direct", "cached"].map(size), sizes_when_killed);
    mount.unmount();
}

#[test]
fn a_signal_that_is_handled_fails_no_call_and_spoils_no_later_kill() {
    let scratch = Scratch::new();
    let disk = Bindfs::start(&scratch.join("disk"), "");
    let volume = volume_on(scratch);
    let mount = volume.mount_with(PATIENT);
    disk.hang();
    // Unlike `os.fsync`, this does not try again after EINTR.
    let script = "exec python3 -c 'import ctypes, os, signal
signal.signal(signal.SIGUSR1, lambda *_: None)
exit(ctypes.CDLL(None).fsync(os.open(str(os.getpid()), os.O_CREAT)))'";
    let [mut patient, killed] = [0, 1].map(|_| start_waiting(&mount, script));
    for program in [&patient, &killed] {
        wait_until("it has its handler", || mount.join(program.id().to_string()).exists());
        signal(program.id(), Signal::USR1);
    }
    sleep(Duration::from_millis(500));
    assert!(is_running(patient.id()) && is_running(killed.id()));
    end(killed, Signal::KILL);
    disk.resume();
    assert!(patient.wait().unwrap().success());
    mount.unmount();
}

#[test]
fn a_folder_of_the_volume_that_is_bound_over_a_node_only_hides_that_node() {
    require_root();
    let volume = Volume::new(6, "");
    let mount = volume.mount();
    // With the node's own files in it, the folder would even pass for the node.
    let folder = mount.join("folder");
    run(command("cp").arg("-r").arg(&volume.nodes[0]).arg(&folder)).succeeds();
    let files = crate::common::files_under(&folder);
    let bind = || rustix::mount::mount_bind(&folder, &volume.nodes[0]).unwrap();
    bind();
    store(&mount.join("file"), &random_bytes(1, MIB)).unwrap();
    run(command("df").arg(&*mount)).succeeds();
    mount.run("status").exits(3);
    assert!(mount.log().contains("leads into the volume itself"));
    assert_eq!(crate::common::files_under(&folder), files);

    wait_until("the bind mount is undone", || {
        run(command("umount").arg(&volume.nodes[0])).code == Some(0)
    });
    wait_until("the node has caught up", || mount.status()["state"] == "healthy");
    bind();
    store(&mount.join("file"), &random_bytes(2, MIB)).unwrap();
    mount.run("unmount --force").succeeds();
    mount.wait();
}
