//! The trees in the fixtures. Each step is also taken in a plain directory, to get the manifest.

use std::ffi::OsStr;
use std::fs::{self, File, OpenOptions, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, PermissionsExt, lchown, symlink};
use std::path::Path;

use rustix::fs::{AtFlags, CWD, FallocateFlags, FileType, Timespec, Timestamps, XattrFlags};

use crate::common::{command, run};
use crate::manifest;

type Step = fn(&Path);

/// Each manifest's name, and the step that leads to its tree from the one before.
pub const STEPS: [(&str, Step); 4] =
    [("basic", basic), ("grown", grown), ("edited", edited), ("pruned", pruned)];

/// Bytes that no library's upgrade can change.
fn pattern(seed: u32, length: usize) -> Vec<u8> {
    let next = |state: &u32| Some(state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223));
    std::iter::successors(Some(seed), next).map(|state| (state >> 24) as u8).take(length).collect()
}

fn write_at(path: &Path, offset: u64, length: usize) -> File {
    let file = OpenOptions::new().write(true).create(true).truncate(false).open(path).unwrap();
    file.write_all_at(&pattern(offset as u32 + length as u32, length), offset).unwrap();
    file
}

fn set_attribute(path: &Path, name: &str, value: &[u8]) {
    rustix::fs::lsetxattr(path, name, value, XattrFlags::empty()).unwrap();
}

/// Gives every entry a fixed time, some before 1970, and syncs.
fn finish(top: &Path) {
    for path in manifest::paths(top) {
        let (length, path) = (path.as_os_str().len() as i64, top.join(path));
        let time = Timespec { tv_sec: (length % 20 - 6) * 150_000_000, tv_nsec: length * 1001 };
        let times = Timestamps { last_access: time, last_modification: time };
        rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW).unwrap();
    }
    File::open(top).unwrap().sync_all().unwrap();
}

fn basic(top: &Path) {
    rustix::process::umask(0o022.into());
    fs::create_dir_all(top.join("a/deep er/empty")).unwrap();
    for length in [0, 1, 4096, 4097, 50_001] {
        write_at(&top.join(format!("a/{length}")), 0, length);
    }
    for name in [&b"odd \xff\n\\\"name"[..], "ünï‐códe 名".as_bytes(), b"-rf", &[b'n'; 255]] {
        fs::write(top.join(OsStr::from_bytes(name)), name).unwrap();
    }
    write_at(&top.join("holes"), (8 << 20) - 50, 100).set_len(9 << 20).unwrap();
    fs::hard_link(top.join("a/4097"), top.join("a/deep er/second name")).unwrap();
    symlink("a/4096", top.join("link")).unwrap();
    symlink("/nowhere", top.join("dangling")).unwrap();
    for (name, kind, device) in [
        ("fifo", FileType::Fifo, 0),
        ("socket", FileType::Socket, 0),
        ("character", FileType::CharacterDevice, rustix::fs::makedev(240, 300)),
        ("block", FileType::BlockDevice, rustix::fs::makedev(240, 1)),
    ] {
        rustix::fs::mknodat(CWD, top.join(name), kind, 0o600.into(), device).unwrap();
    }
    lchown(top.join("a/1"), Some(70_000), Some(12)).unwrap();
    lchown(top.join("link"), Some(1), Some(2)).unwrap();
    fs::set_permissions(top.join("a/1"), Permissions::from_mode(0o4451)).unwrap();
    set_attribute(&top.join("a/4096"), "user.note", b"any\0bytes\xff");
    set_attribute(&top.join("a"), "user.empty", b"");
    let acl = ["-m", "u:1234:rx,d:g:99:r"];
    run(command("setfacl").args(acl).arg(top.join("a/deep er"))).succeeds();
    finish(top);
}

/// Large enough for an object of its own.
fn grown(top: &Path) {
    write_at(&top.join("large"), 0, 140_000).sync_all().unwrap();
    finish(top);
}

fn edited(top: &Path) {
    write_at(&top.join("large"), 4096, 8192).sync_all().unwrap();
    let file = write_at(&top.join("a/50001"), 10_000, 333);
    file.sync_all().unwrap();
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    rustix::fs::fallocate(&file, punch, 20_000, 9000).unwrap();
    file.set_len(45_000).unwrap();
    file.set_len(48_000).unwrap();
    // secfs lets the copy share the original's addresses.
    fs::copy(top.join("large"), top.join("copy")).unwrap();
    fs::rename(top.join("a/deep er"), top.join("moved")).unwrap();
    fs::rename(top.join("-rf"), top.join("a/0")).unwrap();
    fs::remove_file(top.join("a/4097")).unwrap();
    rustix::fs::removexattr(top.join("a"), "user.empty").unwrap();
    set_attribute(&top.join("a/4096"), "user.note", b"changed");
    finish(top);
}

fn pruned(top: &Path) {
    fs::remove_file(top.join("large")).unwrap();
    fs::remove_dir(top.join("moved/empty")).unwrap();
    write_at(&top.join("copy"), 139_000, 3000).sync_all().unwrap();
    finish(top);
}
