//! Each limit in `docs/semantics.md`, with its errno.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, symlink};

use rustix::fs::{
    AtFlags, CWD, Timespec, Timestamps, XattrFlags, getxattr, listxattr, removexattr, setxattr,
};
use rustix::io::Errno;

use crate::common::{random_bytes, run};
use crate::{fails_with, mount, remount, shell, volume};

#[test]
fn names_and_link_targets() {
    let volume = volume();
    let mount = mount(&volume);
    let name: Vec<u8> = (1..=255).map(|byte| if byte == b'/' { b'x' } else { byte }).collect();
    let (name, target) = (OsStr::from_bytes(&name), "t".repeat(4095));
    symlink(&target, mount.join(name)).unwrap();
    fails_with(Errno::NAMETOOLONG, File::create(mount.join("x".repeat(256))));
    fails_with(Errno::NAMETOOLONG, symlink(format!("{target}t"), mount.join("link")));
    let mount = remount(&volume, mount);
    assert_eq!(fs::read_link(mount.join(name)).unwrap().as_os_str(), &*target);
    assert_eq!(rustix::fs::statvfs(&*mount).unwrap().f_namemax, 255);
    mount.unmount();
}

#[test]
fn file_size() {
    const LARGEST: u64 = i64::MAX as u64;
    let volume = volume();
    let mount = mount(&volume);
    let file = File::create(mount.join("file")).unwrap();
    file.write_all_at(b"far", 1 << 62).unwrap();
    file.set_len(LARGEST).unwrap();
    fails_with(Errno::INVAL, file.write_all_at(b"x", LARGEST));
    fails_with(
        Errno::FBIG,
        rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), LARGEST, 1),
    );
    drop(file);
    let mount = remount(&volume, mount);
    let (file, mut read) = (File::open(mount.join("file")).unwrap(), [1; 5]);
    file.read_exact_at(&mut read, (1 << 62) - 1).unwrap();
    assert_eq!(&read, b"\0far\0");
    let metadata = file.metadata().unwrap();
    assert_eq!((metadata.len(), metadata.blocks()), (LARGEST, 1));
    drop(file);
    mount.unmount();
}

#[test]
fn links() {
    let volume = volume();
    let mount = mount(&volume);
    let file = mount.join("file");
    File::create(&file).unwrap();
    (1..65_000).for_each(|index| fs::hard_link(&file, mount.join(index.to_string())).unwrap());
    fails_with(Errno::MLINK, fs::hard_link(&file, mount.join("one more")));
    let mount = remount(&volume, mount);
    assert_eq!(fs::metadata(file).unwrap().nlink(), 65_000);
    mount.unmount();
}

#[test]
fn times() {
    let volume = volume();
    let mut mount = mount(&volume);
    let file = mount.join("file");
    File::create(&file).unwrap();
    // The kernel drops the nanoseconds of the very first and last second.
    for (early, late) in [((i64::MIN, 0), (i64::MAX, 0)), ((-1, 999_999_999), (1 << 40, 1))] {
        let [last_access, last_modification] =
            [early, late].map(|(tv_sec, tv_nsec)| Timespec { tv_sec, tv_nsec });
        let times = Timestamps { last_access, last_modification };
        rustix::fs::utimensat(CWD, &file, &times, AtFlags::empty()).unwrap();
        mount = remount(&volume, mount);
        let found = fs::metadata(&file).unwrap();
        assert_eq!((found.atime(), found.atime_nsec()), early);
        assert_eq!((found.mtime(), found.mtime_nsec()), late);
    }
    mount.unmount();
}

#[test]
fn extended_attributes() {
    let volume = volume();
    let mount = mount(&volume);
    let file = mount.join("file");
    File::create(&file).unwrap();
    let set = |name: &str, value: &[u8]| setxattr(&file, name, value, XattrFlags::empty());
    let name = |index: usize| format!("user.{index:0250}");
    let largest = random_bytes(1, 1 << 16);
    set(&name(0), &largest).unwrap();
    fails_with(Errno::TOOBIG, set("user.large", &[0; (1 << 16) + 1]));
    fails_with(Errno::RANGE, set(&format!("{}x", name(0)), b""));
    fails_with(Errno::OPNOTSUPP, set("other.name", b""));
    fails_with(Errno::EXIST, setxattr(&file, name(0), b"", XattrFlags::CREATE));
    fails_with(Errno::NODATA, setxattr(&file, name(1), b"", XattrFlags::REPLACE));
    fails_with(Errno::NODATA, removexattr(&file, name(1)));
    (1..256).for_each(|index| set(&name(index), b"").unwrap());
    fails_with(Errno::NOSPC, set("user.more", b""));

    let mount = remount(&volume, mount);
    let mut room = vec![0; 1 << 16];
    assert_eq!(listxattr(&file, &mut room[..]), Ok(1 << 16));
    fails_with(Errno::RANGE, getxattr(&file, name(0), &mut room[1..]));
    assert_eq!(getxattr(&file, name(0), &mut room[..]), Ok(1 << 16));
    assert!(room == largest);
    mount.unmount();
}

#[test]
fn file_flags_and_clones_are_refused() {
    let volume = volume();
    let mount = mount(&volume);
    fs::write(mount.join("file"), "text").unwrap();
    let file = File::open(mount.join("file")).unwrap();
    fails_with(Errno::NOTTY, rustix::fs::ioctl_getflags(file));
    run(&mut shell(&mount, "cp --reflink=always file clone")).exits(1).complains("not supported");
    mount.unmount();
}
