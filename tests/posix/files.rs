//! What Linux adds to POSIX, and what must last across mounts.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::{
    AtFlags, CWD, FallocateFlags, RenameFlags, SeekFrom, fallocate, renameat_with, seek,
};
use rustix::io::Errno;

use crate::common::{Mapping, random_bytes, run};
use crate::{fails_with, mount, remount, sh, shell, volume};

const MIB: u64 = 1 << 20;

fn open(path: &Path, flags: i32) -> File {
    File::options().read(true).write(true).custom_flags(flags).open(path).unwrap()
}

#[test]
fn rename_flags() {
    let volume = volume();
    let mount = mount(&volume);
    sh(&mount, "mkdir -p one/directory two; echo text > two/file");
    let rename = |from, to, flags| renameat_with(CWD, mount.join(from), CWD, mount.join(to), flags);
    fails_with(Errno::EXIST, rename("one", "two", RenameFlags::NOREPLACE));
    fails_with(Errno::EXIST, rename("one", "two", RenameFlags::WHITEOUT | RenameFlags::NOREPLACE));
    rename("one/directory", "two/file", RenameFlags::EXCHANGE).unwrap();
    rename("one/directory", "one/draft", RenameFlags::NOREPLACE).unwrap();
    rename("one/draft", "one/file", RenameFlags::WHITEOUT).unwrap();
    let mount = remount(&volume, mount);
    assert_eq!(sh(&mount, "cat one/file; stat -c %h one two two/file"), "text\n2\n3\n2");
    assert_eq!(sh(&mount, "stat -c '%A %t:%T %h' one/draft"), "c--------- 0:0 1");
    mount.unmount();
}

#[test]
fn holes_are_punched_found_and_free() {
    let volume = volume();
    let mount = mount(&volume);
    let file = open(&mount.join("file"), libc::O_CREAT);
    file.write_all_at(&[7; 3 * MIB as usize], 0).unwrap();
    fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 4096, MIB).unwrap();
    fallocate(&file, FallocateFlags::ZERO_RANGE, 2 * MIB, 2 * MIB).unwrap();
    fallocate(&file, FallocateFlags::empty(), 0, 5 * MIB).unwrap();
    fallocate(&file, FallocateFlags::KEEP_SIZE, 0, 6 * MIB).unwrap();
    fails_with(Errno::OPNOTSUPP, fallocate(&file, FallocateFlags::COLLAPSE_RANGE, 0, 4096));
    fails_with(Errno::NOSPC, fallocate(&file, FallocateFlags::empty(), 0, 1 << 60));
    drop(file);

    let mount = remount(&volume, mount);
    let file = File::open(mount.join("file")).unwrap();
    assert_eq!(seek(&file, SeekFrom::Hole(0)), Ok(4096));
    assert_eq!(seek(&file, SeekFrom::Data(4096)), Ok(4096 + MIB));
    assert_eq!(seek(&file, SeekFrom::Hole(4096 + MIB)), Ok(2 * MIB));
    fails_with(Errno::NXIO, seek(&file, SeekFrom::Data(2 * MIB)));
    let metadata = file.metadata().unwrap();
    assert_eq!((metadata.len(), metadata.blocks() * 512), (5 * MIB, MIB));
    drop(file);
    mount.unmount();
}

#[test]
fn data_that_only_the_kernel_has_is_not_taken_for_a_hole() {
    let volume = volume();
    let mount = mount(&volume);
    let writer = Mapping::new(&mount.join("file"), 2 * MIB as usize);
    let reader = File::open(mount.join("file")).unwrap();
    writer.store(MIB as usize, &[7; 8192]);
    assert_eq!(seek(&reader, SeekFrom::Data(0)), Ok(MIB));
    writer.store(MIB as usize + 8192, &[7; 4096]);
    assert_eq!(seek(&reader, SeekFrom::Hole(MIB + 1)), Ok(MIB + 12_288));
    drop((writer, reader));
    mount.unmount();
}

#[test]
fn append_direct_and_synchronous_writes() {
    let volume = volume();
    let mount = mount(&volume);
    sh(&mount, "seq 1 500 >> log & for n in $(seq 501 600); do echo $n >> log; done; wait $!");
    let data = random_bytes(1, 300_000);
    open(&mount.join("direct"), libc::O_CREAT | libc::O_DIRECT).write_all(&data).unwrap();
    let mut synchronous = open(&mount.join("synchronous"), libc::O_CREAT | libc::O_SYNC);
    synchronous.write_all(&data).unwrap();
    mount.kill();
    drop(synchronous);

    let mount = crate::mount(&volume);
    assert_eq!(sh(&mount, "sort -n log"), sh(&mount, "seq 600"));
    assert!(fs::read(mount.join("synchronous")).unwrap() == data);
    let mut read = vec![0; data.len() - 5];
    open(&mount.join("direct"), libc::O_DIRECT).read_exact_at(&mut read, 5).unwrap();
    assert!(read == data[5..]);
    mount.unmount();
}

#[test]
fn files_without_a_name_work_and_can_be_given_one() {
    let volume = volume();
    let mount = mount(&volume);
    let unlinked = open(&mount.join("unlinked"), libc::O_CREAT | libc::O_DIRECT);
    fs::remove_file(mount.join("unlinked")).unwrap();
    let temporary = open(&mount, libc::O_TMPFILE | libc::O_DIRECT);
    for file in [&unlinked, &temporary] {
        let mut read = [0; 4];
        file.write_all_at(b"text", 0).unwrap();
        file.read_exact_at(&mut read, 0).unwrap();
        assert_eq!((&read, file.metadata().unwrap().nlink()), (b"text", 0));
    }
    let descriptor = format!("/proc/self/fd/{}", temporary.as_raw_fd());
    rustix::fs::linkat(CWD, descriptor, CWD, mount.join("named"), AtFlags::SYMLINK_FOLLOW).unwrap();
    drop((unlinked, temporary));
    let mount = remount(&volume, mount);
    assert_eq!(sh(&mount, "ls -A; cat named"), "named\ntext");
    mount.unmount();
}

#[test]
fn locks_exclude_and_special_files_connect() {
    let volume = volume();
    let mount = mount(&volume);
    let file = open(&mount.join("file"), libc::O_CREAT);
    file.lock().unwrap();
    run(&mut shell(&mount, "flock --nonblock file true")).exits(1);
    rustix::fs::fcntl_lock(&file, rustix::fs::FlockOperation::LockExclusive).unwrap();
    run(&mut shell(&mount, "sqlite3 file 'create table t(x)'")).complains("locked");
    drop(file);
    sh(&mount, "flock --nonblock file sqlite3 file 'create table t(x)'");

    let script =
        "mkfifo fifo; echo through > fifo & cat fifo; mknod zero c 1 5; head -c 3 zero | wc -c";
    assert_eq!(sh(&mount, script), "through\n3");
    let listener = UnixListener::bind(mount.join("socket")).unwrap();
    UnixStream::connect(mount.join("socket")).unwrap();
    drop(listener);
    mount.unmount();
}

#[test]
fn all_that_stat_shows_lasts_across_mounts() {
    let volume = volume();
    let mount = mount(&volume);
    let changes = "mkdir -p a/b; echo text > a/file; ln a/file link; ln -s a/file symlink; mknod device b 259 1000
        sleep 0.02; echo more >> link; truncate -s 7 link; mv a/b b; cp link copy; fallocate -l 9000 copy
        dd if=copy of=direct oflag=direct status=none; setfattr -n user.a -v b link";
    sh(&mount, changes);
    let stat = "stat -c '%n %i %h %f %u %g %s %b %t %T %x %y %z %w' . * a/*";
    let before = sh(&mount, stat);
    let mount = remount(&volume, mount);
    assert_eq!(sh(&mount, &format!("cat link > /dev/null; {stat}")), before);
    let metadata = fs::metadata(mount.join("link")).unwrap();
    assert!(metadata.created().unwrap() < metadata.modified().unwrap());
    assert!(metadata.created().unwrap() > UNIX_EPOCH + Duration::from_secs(1 << 30));
    mount.unmount();
}

#[test]
fn a_listing_under_change_skips_and_repeats_nothing_that_stayed() {
    let volume = volume();
    let mount = mount(&volume);
    sh(&mount, "touch {stays,goes}{1000..2499}");
    // The second pass starts from the kernel's cached listing.
    for pass in 0..2 {
        assert_eq!(sh(&mount, "ls | grep -c stays"), "1500");
        let mut seen = BTreeSet::new();
        for (index, entry) in fs::read_dir(&mount).unwrap().enumerate() {
            assert!(seen.insert(entry.unwrap().file_name()) && index < 10_000);
            File::create(mount.join(format!("new{pass}-{index}"))).unwrap();
            if index < 750 {
                fs::remove_file(mount.join(format!("goes{}", 1000 + 2 * index + pass))).unwrap();
            }
        }
        assert_eq!(
            seen.iter().filter(|name| name.to_str().unwrap().starts_with("stays")).count(),
            1500
        );
    }
    mount.unmount();
}
