//! File handles, as an NFS server uses them. The cases are those of generic/426, 467, 477, 756 and
//! 777 in xfstests.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::io::Errno;
use rustix::path::Arg;

use crate::{fails_with, mount, remount, sh, volume};

/// The kernel's `struct file_handle`.
#[repr(C)]
struct Handle {
    len: u32,
    kind: i32,
    bytes: [u8; 128],
}

impl Handle {
    fn of(path: &Path) -> Self {
        let mut handle = Self { len: 128, kind: 0, bytes: [0; 128] };
        let (path, mut mount_id) = (path.as_cow_c_str().unwrap(), 0_i32);
        let (call, here) = (libc::SYS_name_to_handle_at, libc::AT_FDCWD);
        // SAFETY: the handle has the room that it states, and the path ends in a NUL.
        let result = unsafe {
            libc::syscall(call, here, path.as_ptr(), &raw mut handle, &raw mut mount_id, 0)
        };
        assert_eq!(result, 0, "{}", io::Error::last_os_error());
        handle
    }

    fn open(&self, mount: &Path) -> io::Result<File> {
        let (mount, flags) = (File::open(mount)?, libc::O_RDONLY | libc::O_CLOEXEC);
        // SAFETY: the call only reads the handle.
        match unsafe { libc::syscall(libc::SYS_open_by_handle_at, mount.as_raw_fd(), self, flags) }
        {
            -1 => Err(io::Error::last_os_error()),
            // SAFETY: the descriptor is new, so nothing else owns it.
            descriptor => Ok(unsafe { File::from_raw_fd(descriptor as i32) }),
        }
    }

    fn read(&self, mount: &Path) -> String {
        io::read_to_string(self.open(mount).unwrap()).unwrap()
    }

    fn path(&self, mount: &Path) -> PathBuf {
        let file = self.open(mount).unwrap();
        fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd())).unwrap()
    }
}

#[test]
fn a_handle_follows_its_file_until_that_is_deleted() {
    let volume = volume();
    let mut mount = mount(&volume);
    sh(
        &mount,
        "mkdir -p a/b/folder gone; for f in moved linked deleted open; do echo $f > a/$f; done",
    );
    mount.run("snapshot create s").succeeds();
    let names = ["", "a/b/folder", "gone", "a/moved", "a/linked", "a/deleted", "a/open"];
    let [root, folder, gone, moved, linked, deleted, open] =
        names.map(|name| Handle::of(&mount.join(name)));
    let frozen = Handle::of(&mount.join(".snapshots/s/a/deleted"));
    let kept_open = File::open(mount.join("a/open")).unwrap();
    sh(
        &mount,
        "mv a/moved a/b/other; ln a/linked link; rm -d a/{linked,deleted,open} gone; mv a c",
    );
    assert_eq!(open.read(&mount), "open\n");
    drop(kept_open);

    for forgetting in ["in this mount", "across mounts"] {
        match forgetting {
            // A remount has the kernel drop every name and inode that is not in use.
            "in this mount" => drop(sh(&volume.scratch, "mount --internal-only -o remount mount")),
            _ => mount = remount(&volume, mount),
        }
        assert_eq!(moved.read(&mount), "moved\n", "{forgetting}");
        assert_eq!(linked.read(&mount), "linked\n");
        assert_eq!(frozen.read(&mount), "deleted\n");
        assert_eq!(folder.path(&mount), mount.join("c/b/folder"));
        assert_eq!(root.path(&mount), *mount);
        for stale in [&gone, &deleted, &open] {
            fails_with(Errno::STALE, stale.open(&mount));
        }
    }
    mount.unmount();
}

#[test]
fn a_handle_does_not_lead_to_another_file_that_got_the_number() {
    let volume = volume();
    sh(&volume.scratch, "mkdir backup; cp -a node? backup");
    let make = |mount: &Path| File::create(mount.join("file")).unwrap().metadata().unwrap().ino();
    let first = mount(&volume);
    let (number, handle) = (make(&first), Handle::of(&first.join("file")));
    first.unmount();

    sh(&volume.scratch, "rm -r node?; mv backup/* .");
    let second = mount(&volume);
    assert_eq!(make(&second), number);
    fails_with(Errno::STALE, handle.open(&second));
    second.unmount();
}
