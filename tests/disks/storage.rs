//! File systems to put nodes on. A mount lasts as long as the scratch folder that it is in.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::Child;

use crate::MIB;
use crate::common::{
    Scratch, command, detach, is_mounted, random_bytes, require_root, run, wait_until,
};

/// Runs a program with `words`, which are split at spaces, and then `paths`.
#[track_caller]
pub fn tool(words: &str, paths: &[&Path]) -> String {
    require_root();
    let mut words = words.split_whitespace();
    run(command(words.next().unwrap()).args(words).args(paths)).succeeds().stdout
}

pub fn tmpfs(scratch: &Scratch, name: &str, mebibytes: u64) -> PathBuf {
    let point = scratch.directory(name);
    tool(&format!("mount -t tmpfs -o size={mebibytes}m,mode=755 tmpfs"), &[&point]);
    point
}

/// A loop device.
pub struct Disk(pub PathBuf);

impl Disk {
    pub fn new(scratch: &Scratch, name: &str, mebibytes: u64) -> Self {
        let image = scratch.join(name).with_extension("image");
        File::create(&image).unwrap().set_len(mebibytes * MIB).unwrap();
        Self(tool("losetup --find --show --partscan", &[&image]).trim().into())
    }

    /// Makes the partition at `index`, of several of the same size.
    pub fn partition(&self, index: u64, mebibytes: u64) -> PathBuf {
        let (disk, number, sectors) = (self.0.display(), index + 1, mebibytes * MIB / 512);
        tool(&format!("addpart {disk} {number} {} {sectors}", index * sectors), &[]);
        format!("{disk}p{number}").into()
    }

    /// How many sectors it has read and written. Flushes are left out, since any program's `sync`
    /// sends one to every disk.
    pub fn sectors(&self) -> u64 {
        let stat = Path::new("/sys/block").join(self.0.file_name().unwrap()).join("stat");
        let stat = fs::read_to_string(stat).unwrap();
        let counts: Vec<u64> = stat.split_whitespace().map(|it| it.parse().unwrap()).collect();
        counts[2] + counts[6]
    }
}

impl Drop for Disk {
    /// A device that is still mounted is let go when it is unmounted.
    fn drop(&mut self) {
        let _ = command("losetup").arg("--detach").arg(&self.0).output();
    }
}

pub fn ext4(scratch: &Scratch, name: &str, device: &Path) -> PathBuf {
    let point = scratch.directory(name);
    tool("mkfs.ext4 -q -O ^has_journal -E lazy_itable_init=0", &[device]);
    tool("mount -o noatime", &[device, &point]);
    point
}

/// `rclone mount` of a tmpfs, which stands for a provider's account with a quota.
pub struct Cloud {
    process: Child,
    pub remote: PathBuf,
    pub point: PathBuf,
}

impl Cloud {
    pub fn new(scratch: &Scratch, name: &str, mebibytes: u64, flags: &str) -> Self {
        let remote = tmpfs(scratch, &format!("{name}.remote"), mebibytes);
        let point = scratch.directory(name);
        let mut rclone = command("rclone");
        rclone.args(["mount", "--config", "/dev/null", "--log-file", "/dev/null"]);
        rclone.args(flags.split_whitespace()).args([&remote, &point]);
        let cloud = Self { process: rclone.spawn().expect("rclone"), remote, point };
        wait_until("rclone has mounted", || is_mounted(&cloud.point));
        cloud
    }
}

impl Drop for Cloud {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
        detach(&self.point);
    }
}

pub fn free_bytes(path: &Path) -> u64 {
    let stat = rustix::fs::statvfs(path).unwrap();
    stat.f_bavail * stat.f_frsize
}

/// Writes and syncs a file, whose bytes follow from its length.
pub fn store(path: &Path, length: u64) -> io::Result<()> {
    let mut file = File::create(path)?;
    file.write_all(&random_bytes(length, length as usize))?;
    file.sync_all()
}
