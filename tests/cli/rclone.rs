//! What secfs says about nodes on rclone mounts.

use std::fs::{self, File};
use std::process::{Child, Command};

use crate::common::{Scratch, Volume, command, is_mounted, run, wait_until};

/// A running rclone, which is killed when this is dropped.
struct Rclone(Child);

impl Drop for Rclone {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn rclone(scratch: &Scratch, words: &str) -> Command {
    let mut rclone = command("rclone");
    rclone.args(words.split(' ')).args(["--config", "/dev/null", "--cache-dir", "cache"]);
    rclone.current_dir(&**scratch).env("NO_PROXY", "127.0.0.1");
    rclone
}

/// Starts `rclone rcd` on a free port, and has it mount `remote` on `hidden`.
fn mount_by_remote_control(scratch: &Scratch) -> Rclone {
    let log = scratch.join("rcd.log");
    let mut server = rclone(scratch, "rcd --rc-addr 127.0.0.1:0 --rc-user test --rc-pass made-up");
    let server = Rclone(server.stderr(File::create(&log).unwrap()).spawn().unwrap());
    let port = || {
        let log = fs::read_to_string(&log).unwrap();
        let (port, _) = log.split_once("http://127.0.0.1:")?.1.split_once('/')?;
        port.parse::<u16>().ok()
    };
    wait_until("rclone listens", || port().is_some());
    let request = format!(
        "rc --url http://127.0.0.1:{}/ --user test --pass made-up mount/mount fs=remote",
        port().unwrap()
    );
    let point = format!("mountPoint={}", scratch.directory("hidden").display());
    run(rclone(scratch, &request).arg(point)).succeeds();
    server
}

#[test]
fn a_cache_that_cannot_be_checked_is_reported() {
    let scratch = Scratch::new();
    scratch.directory("remote");
    scratch.directory("other");
    let _server = mount_by_remote_control(&scratch);
    let mut mounter = rclone(&scratch, "mount other");
    let _mounter = Rclone(mounter.arg(scratch.directory("seen")).spawn().unwrap());
    let points = ["hidden", "seen"].map(|name| scratch.join(name));
    wait_until("rclone has mounted", || points.iter().all(|point| is_mounted(point)));

    let volume = Volume::existing(scratch, points.map(|point| point.join("node")).into());
    let on_init = volume.run("init").succeeds().stderr;
    let mount = volume.mount();
    for warnings in [&on_init, &mount.warnings] {
        let unchecked = |line: &&str| line.contains("cache could not be checked");
        let lines: Vec<&str> = warnings.lines().filter(unchecked).collect();
        assert!(matches!(lines[..], [line] if line.contains("hidden/node")), "{warnings}");
    }
    mount.unmount();
}
