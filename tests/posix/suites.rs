//! The test suites that other filesystems are judged by.

use std::fs;

use crate::common::{command, run, sized};
use crate::{mount, remount, sh, volume};

/// Its tests of read-only mounts are off, as they are for ext4: they remount the filesystem.
const PJDFSTEST: &str = r#"
[features]
posix_fallocate = {}
rename_ctime = {}
utime_now = {}
utimensat = {}
[settings]
naptime = 0.025
[dummy_auth]
entries = [["nobody", "nogroup"], ["daemon", "daemon"], ["bin", "bin"]]
"#;

const FSX: &str = "
flen = 9437184
nomsyncafterwrite = true
[weights]
close_open = 1
invalidate = 1
fsync = 0.1
fdatasync = 0.1
posix_fallocate = 1
posix_fadvise = 3
sendfile = 1
punch_hole = 4
copy_file_range = 4
truncate = 2
";

#[test]
fn pjdfstest_finds_no_failure() {
    let volume = volume();
    let mount = mount(&volume);
    fs::write(volume.scratch.join("pjdfstest.toml"), PJDFSTEST).unwrap();
    let mut suite = command("pjdfstest");
    suite
        .args(["-c", "pjdfstest.toml", "-p"])
        .arg(&*mount)
        .arg("-s")
        .arg(volume.scratch.directory("other"));
    suite.current_dir(&*volume.scratch).env("RUST_BACKTRACE", "0").env("NO_COLOR", "1");
    // On ext4 one more runs, `link_count_max`: the C library knows no link limit for FUSE, so the
    // suite skips it. `limits::links` does what it would.
    run(&mut suite).succeeds().prints("0 failed, 14 skipped, 384 passed, 0 expected failures");
    mount.unmount();
}

#[test]
fn fsx_finds_no_wrong_byte() {
    let volume = volume();
    let mut mount = mount(&volume);
    fs::write(volume.scratch.join("fsx.toml"), FSX).unwrap();
    for seed in 1..=3 {
        let count = sized(1500, 100_000);
        let sum = sh(
            &volume.scratch,
            &format!("fsx -f fsx.toml -N {count} -S {seed} mount/file >&2; cksum mount/file"),
        );
        mount = remount(&volume, mount);
        assert_eq!(sh(&volume.scratch, "cksum mount/file"), sum);
    }
    mount.unmount();
}

#[test]
fn fio_verifies_four_concurrent_jobs() {
    let volume = volume();
    let size = sized("4m", "128m");
    let fio = format!(
        "fio --directory=mount --size={size} --verify=crc32c --verify_fatal=1 --rw=randwrite \
         --name=buffered --bs=4k --name=mapped --ioengine=mmap --bs=16k \
         --name=direct --direct=1 --bs=64k --name=unaligned --bs=5000 --fsync=256"
    );
    let mount = mount(&volume);
    assert_eq!(sh(&volume.scratch, &fio).matches("err= 0").count(), 4);
    let mount = remount(&volume, mount);
    let verify = fio.replacen("fio", "fio --verify_only", 1);
    assert_eq!(sh(&volume.scratch, &verify).matches("read: IOPS").count(), 4);
    mount.unmount();
}
