//! The test suites that other filesystems are judged by, on root's mount and on a user's.

use std::fs;
use std::ops::RangeInclusive;
use std::path::Path;

use crate::common::{Mount, Volume, command, run, sized};
use crate::machine::privately;
use crate::{mount, sh, user, volume};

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

/// How a volume is mounted, and how a script is run that may enter that mount.
struct Owner {
    mount: fn(&Volume) -> Mount,
    sh: fn(&Path, &str) -> String,
}

const ROOT: Owner = Owner { mount, sh };
const USER: Owner = Owner { mount: user::mount, sh: user::sh };

#[test]
fn pjdfstest_finds_no_failure() {
    let volume = volume();
    pjdfstest(&volume, mount(&volume));
}

#[test]
fn pjdfstest_finds_no_failure_on_a_users_mount() {
    privately(|| {
        let volume = user::volume();
        // The suite runs as root, and acts as several users.
        pjdfstest(&volume, user::mount_with(&volume, "allow_other"));
    });
}

#[test]
fn fsx_finds_no_wrong_byte() {
    fsx(&volume(), &ROOT, 1..=3);
}

#[test]
fn fsx_finds_no_wrong_byte_on_a_users_mount() {
    privately(|| fsx(&user::volume(), &USER, 4..=4));
}

#[test]
fn fio_verifies_four_concurrent_jobs() {
    fio(&volume(), &ROOT);
}

#[test]
fn fio_verifies_four_concurrent_jobs_on_a_users_mount() {
    privately(|| fio(&user::volume(), &USER));
}

fn pjdfstest(volume: &Volume, mount: Mount) {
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

fn fsx(volume: &Volume, owner: &Owner, seeds: RangeInclusive<u32>) {
    // The installed program may be out of a user's reach.
    sh(&volume.scratch, "install $(command -v fsx) .");
    fs::write(volume.scratch.join("fsx.toml"), FSX).unwrap();
    let mut mount = (owner.mount)(volume);
    for seed in seeds {
        let count = sized(1500, 100_000);
        let fsx =
            format!("./fsx -f fsx.toml -N {count} -S {seed} mount/file >&2; cksum mount/file");
        let sum = (owner.sh)(&volume.scratch, &fsx);
        mount.unmount();
        mount = (owner.mount)(volume);
        assert_eq!((owner.sh)(&volume.scratch, "cksum mount/file"), sum);
    }
    mount.unmount();
}

fn fio(volume: &Volume, owner: &Owner) {
    let size = sized("4m", "128m");
    let fio = format!(
        "fio --directory=mount --size={size} --verify=crc32c --verify_fatal=1 --rw=randwrite \
         --name=buffered --bs=4k --name=mapped --ioengine=mmap --bs=16k \
         --name=direct --direct=1 --bs=64k --name=unaligned --bs=5000 --fsync=256"
    );
    let mount = (owner.mount)(volume);
    assert_eq!((owner.sh)(&volume.scratch, &fio).matches("err= 0").count(), 4);
    mount.unmount();
    let mount = (owner.mount)(volume);
    let verify = fio.replacen("fio", "fio --verify_only", 1);
    assert_eq!((owner.sh)(&volume.scratch, &verify).matches("read: IOPS").count(), 4);
    mount.unmount();
}
