//! Real programs and system calls on real mounts. Needs root, and what `scripts/test.sh` installs.

#[path = "../common/mod.rs"]
mod common;

#[path = "../cli/machine.rs"]
mod machine;

mod files;
mod handles;
mod limits;
mod permissions;
mod programs;
mod snapshots;
mod space;
mod suites;
mod user;
mod writes;

use std::fmt::Debug;
use std::io;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use rustix::io::Errno;

use common::{Mount, Volume, command, require_root, run};
use machine::NOBODY;

/// The usual layout: six nodes that together hold three times the data.
fn volume() -> Volume {
    Volume::new(6, "")
}

/// A mount that all users share, as a disk's would be.
#[track_caller]
fn mount(volume: &Volume) -> Mount {
    require_root();
    volume.mount_with("-o allow_other,suid,dev")
}

/// Also empties the kernel's caches, so that what is read next comes from the nodes.
#[track_caller]
fn remount(volume: &Volume, old: Mount) -> Mount {
    old.unmount();
    mount(volume)
}

fn shell(directory: &Path, script: &str) -> Command {
    let mut shell = command("bash");
    shell.args(["-euo", "pipefail", "-c", script]).current_dir(directory).env("LC_ALL", "C");
    shell
}

/// Runs a script that must succeed, and returns what it printed.
#[track_caller]
fn sh(directory: &Path, script: &str) -> String {
    run(&mut shell(directory, script)).succeeds().stdout.trim().into()
}

#[track_caller]
fn sh_as_nobody(directory: &Path, script: &str) -> common::Run {
    run(shell(directory, script).uid(NOBODY).gid(NOBODY))
}

#[track_caller]
fn fails_with<T: Debug>(expected: Errno, result: Result<T, impl Into<io::Error>>) {
    assert_eq!(Errno::from_io_error(&result.map_err(Into::into).unwrap_err()), Some(expected));
}
