//! Storage that can be made to fail: a bindfs process, a tmpfs and a disk image.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Child;

use rustix::process::Signal;

use crate::common::{command, detach, is_mounted, require_root, run, signal, wait_until};

/// Shows the directory `POINT.disk` at `POINT`.
pub struct Bindfs {
    process: Child,
    point: PathBuf,
}

impl Bindfs {
    pub fn start(point: &Path, flags: &str) -> Self {
        let disk = point.with_extension("disk");
        if point.exists() && !disk.exists() {
            fs::rename(point, &disk).unwrap();
        }
        [point, &disk].into_iter().for_each(|path| fs::create_dir_all(path).unwrap());
        let mut bindfs = command("bindfs");
        bindfs.args(["-f", "--no-allow-other"]).args(flags.split_whitespace()).arg(disk).arg(point);
        let this = Self { process: bindfs.spawn().expect("bindfs"), point: point.into() };
        wait_until("bindfs has mounted", || is_mounted(point));
        this
    }

    pub fn hang(&self) {
        signal(self.process.id(), Signal::STOP);
    }

    pub fn resume(&self) {
        signal(self.process.id(), Signal::CONT);
    }

    /// From now on every call on the mount point fails with ENOTCONN.
    pub fn crash(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }

    /// The bytes that it has read, from the disk and from the kernel.
    pub fn traffic(&self) -> usize {
        let counters = fs::read_to_string(format!("/proc/{}/io", self.process.id())).unwrap();
        counters.lines().find_map(|line| line.strip_prefix("rchar: ")?.parse().ok()).unwrap()
    }
}

impl Drop for Bindfs {
    fn drop(&mut self) {
        self.crash();
        detach(&self.point);
    }
}

/// It lasts as long as the scratch folder that it is in.
pub fn mount_tmpfs(point: &Path, size: &str) {
    require_root();
    let options = format!("size={size}");
    run(command("mount").args(["-t", "tmpfs", "-o", &options, "tmpfs"]).arg(point)).succeeds();
}

/// An ext4 on a loop device, which lasts as long as the scratch folder that it is in.
pub struct Image(PathBuf);

impl Image {
    pub fn mount(point: &Path) -> Self {
        require_root();
        let image = point.with_extension("image");
        File::create(&image).unwrap().set_len(48 << 20).unwrap();
        run(command("mkfs.ext4").arg("-q").arg(&image)).succeeds();
        run(command("mount").args(["-o", "loop"]).arg(&image).arg(point)).succeeds();
        fs::remove_dir(point.join("lost+found")).unwrap();
        Self(image)
    }

    /// Flips a bit of the file on the disk, while the system's cache has it right.
    pub fn rot(&self, file: &Path) {
        let (bytes, disk) = (fs::read(file).unwrap(), fs::read(&self.0).unwrap());
        let start = &bytes[..bytes.len().min(1024)];
        let (image, mut found) = (File::options().write(true).open(&self.0).unwrap(), false);
        // The blocks of a deleted file may hold the same bytes.
        for (index, _) in disk.chunks(1024).enumerate().filter(|(_, it)| it.starts_with(start)) {
            image.write_all_at(&[start[100] ^ 1], index as u64 * 1024 + 100).unwrap();
            found = true;
        }
        assert!(found && fs::read(file).unwrap() == bytes);
    }
}

pub fn remount(point: &Path, options: &str) {
    run(command("mount").args(["-o", &format!("remount,{options}")]).arg(point)).succeeds();
}
