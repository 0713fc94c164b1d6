//! A private view of the machine for one test, and an unprivileged user in it.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use rustix::fs::{CWD, FileType, Mode, makedev};
use rustix::mount::{MountFlags, MountPropagationFlags};
use rustix::thread::UnshareFlags;

use crate::common::{SECFS, Scratch, command, detach, mount_points, require_root, run};

pub const NOBODY: u32 = 65534;

/// Runs `test` in a mount namespace with an empty /run and a /dev of its own, where the devices
/// have the modes that udev gives them. The programs that it starts are in there too.
pub fn privately(test: impl FnOnce() + Send) {
    require_root();
    let enter = || {
        // SAFETY: the thread goes on sharing its descriptors with the others.
        unsafe { rustix::thread::unshare_unsafe(UnshareFlags::NEWNS) }.unwrap();
        let private = MountPropagationFlags::PRIVATE | MountPropagationFlags::REC;
        rustix::mount::mount_change("/", private).unwrap();
        // Our copies of other tests' mounts would keep their daemons alive.
        let of_tests = |point: &&_| Path::to_string_lossy(point).contains("/secfs-test-");
        mount_points().iter().rev().map(|point| point.as_path()).filter(of_tests).for_each(detach);
        for directory in ["/dev", "/run"] {
            cover(directory);
        }
        for (name, major, minor) in
            [("/dev/null", 1, 3), ("/dev/urandom", 1, 9), ("/dev/fuse", 10, 229)]
        {
            let number = makedev(major, minor);
            rustix::fs::mknodat(CWD, name, FileType::CharacterDevice, Mode::empty(), number)
                .unwrap();
            rustix::fs::chmod(name, Mode::from_raw_mode(0o666)).unwrap();
        }
        test();
    };
    std::thread::scope(|scope| drop(scope.spawn(enter)));
}

/// Mounts an empty file system over `directory`. Only for use in `privately`.
pub fn cover(directory: &str) {
    rustix::mount::mount("none", directory, "tmpfs", MountFlags::empty(), c"mode=755").unwrap();
}

/// `secfs WORDS` as `user`, in `scratch`. It runs a copy, since the build may be out of reach.
pub fn secfs_as(user: u32, scratch: &Scratch, words: &str) -> Command {
    let program = scratch.join("secfs");
    if !program.exists() {
        run(command("install").arg(SECFS).arg(&program)).succeeds();
    }
    let mut command = command(program);
    command.args(words.split(' ')).current_dir(&**scratch).uid(user).gid(user);
    command
}
