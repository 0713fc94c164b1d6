//! Six disks of the speed of a cheap one: loop devices that a control group holds to a rate.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::common::{Scratch, command, detach, require_root, run};

/// For reading, and as much for writing.
const BYTES_PER_SECOND: u64 = 100_000_000;
const DISK_BYTES: u64 = 4 << 30;
const FIRST_VERSION: &str = "/sys/fs/cgroup/blkio";
const SECOND_VERSION: &str = "/sys/fs/cgroup";

/// While it lives, this process and those that it starts are in the control group.
pub struct LimitedDisks {
    pub points: Vec<PathBuf>,
    devices: Vec<String>,
    group: PathBuf,
    former_group: PathBuf,
    _scratch: Scratch,
}

fn join(group: &Path) -> std::io::Result<()> {
    fs::write(group.join("cgroup.procs"), std::process::id().to_string())
}

impl LimitedDisks {
    /// The disks' images lie in `place`.
    pub fn new(place: &Path) -> Self {
        require_root();
        let is_first = Path::new(FIRST_VERSION).exists();
        let (top, marker) =
            if is_first { (FIRST_VERSION, ":blkio:/") } else { (SECOND_VERSION, "0::/") };
        let groups = fs::read_to_string("/proc/self/cgroup").unwrap();
        let former = groups.lines().find_map(|line| line.split_once(marker)).unwrap().1;
        let scratch = Scratch::in_folder(place);
        let top_of_disks = scratch.to_path_buf();
        let mut disks = Self {
            points: Vec::new(),
            devices: Vec::new(),
            group: Path::new(top).join(format!("secfs-bench-{}", std::process::id())),
            former_group: Path::new(top).join(former),
            _scratch: scratch,
        };
        fs::create_dir(&disks.group).unwrap();
        for index in 0..6 {
            disks.add(&top_of_disks.join(format!("disk{index}")), is_first);
        }
        join(&disks.group).unwrap();
        disks
    }

    fn add(&mut self, point: &Path, is_first_version: bool) {
        let image = point.with_extension("image");
        File::create(&image).unwrap().set_len(DISK_BYTES).unwrap();
        let device =
            run(command("losetup").args(["--find", "--show"]).arg(&image)).succeeds().stdout;
        let device = device.trim();
        self.devices.push(device.into());
        run(command("mkfs.ext4").args([
            "-q",
            "-E",
            "lazy_itable_init=0,lazy_journal_init=0",
            device,
        ]))
        .succeeds();
        fs::create_dir(point).unwrap();
        run(command("mount").arg(device).arg(point)).succeeds();
        self.points.push(point.into());
        let number = fs::metadata(device).unwrap().rdev();
        let number = format!("{}:{}", rustix::fs::major(number), rustix::fs::minor(number));
        let set = |file: &str, limit: String| {
            fs::write(self.group.join(file), format!("{number} {limit}"))
                .expect("the group takes limits on I/O");
        };
        if is_first_version {
            set("blkio.throttle.read_bps_device", BYTES_PER_SECOND.to_string());
            set("blkio.throttle.write_bps_device", BYTES_PER_SECOND.to_string());
        } else {
            set("io.max", format!("rbps={BYTES_PER_SECOND} wbps={BYTES_PER_SECOND}"));
        }
    }
}

impl Drop for LimitedDisks {
    fn drop(&mut self) {
        let _ = join(&self.former_group);
        self.points.iter().for_each(|point| detach(point));
        let _ = command("losetup").arg("--detach").args(&self.devices).output();
        let _ = fs::remove_dir(&self.group);
    }
}
