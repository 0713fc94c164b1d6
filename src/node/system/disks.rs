//! Which disks a file system lies on. Asking wakes none of them: all comes from sysfs and udev.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use super::mounts::Mount;

/// More layers of partitions, arrays, logical volumes and encryption than anybody stacks.
const MAX_LAYERS: usize = 16;

/// What fails, or is taken away, as a whole.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Disk {
    /// Its folder in sysfs.
    Block(PathBuf),
    /// A file system with no disk to be seen under it, by its [`Mount::space`].
    Unseen(u64),
}

impl Disk {
    /// The kernel's counters of what it has read and written, unless the disk has gone.
    pub(in crate::node) fn activity(&self) -> Option<String> {
        let Self::Block(folder) = self else { return None };
        fs::read_to_string(folder.join("stat")).ok()
    }
}

impl Mount {
    /// At least one.
    pub fn disks(&self) -> BTreeSet<Disk> {
        Machine(Path::new("/")).disks(self)
    }
}

/// The folder that holds `sys`, `dev` and `run`.
struct Machine<'a>(&'a Path);

impl Machine<'_> {
    fn disks(&self, mount: &Mount) -> BTreeSet<Disk> {
        let mut disks = BTreeSet::new();
        for device in self.devices(mount) {
            add_disks_under(&device, MAX_LAYERS, &mut disks);
        }
        if disks.is_empty() {
            disks.insert(Disk::Unseen(mount.space()));
        }
        disks
    }

    /// The block devices that the file system itself uses, as paths in sysfs.
    fn devices(&self, mount: &Mount) -> Vec<PathBuf> {
        if let Some(pool) = mount.zfs_pool() {
            return self.zfs_devices(pool);
        }
        match mount.file_system.as_str() {
            "btrfs" => self.btrfs_devices(&mount.source).unwrap_or_default(),
            _ => vec![self.numbered(&mount.device)],
        }
    }

    fn numbered(&self, number: &str) -> PathBuf {
        self.0.join("sys/dev/block").join(number)
    }

    /// The table of mounts names only one of them, and perhaps by a link in `/dev/mapper`.
    fn btrfs_devices(&self, source: &Path) -> Option<Vec<PathBuf>> {
        let source = self.0.join(source.strip_prefix("/").ok()?);
        let source = source.canonicalize().unwrap_or(source);
        let name = source.file_name()?;
        let file_systems = entries(&self.0.join("sys/fs/btrfs"));
        let ours = file_systems.iter().find(|it| it.join("devices").join(name).exists())?;
        Some(entries(&ours.join("devices")))
    }

    /// ZFS tells sysfs nothing, but udev has read the pool's name from each of its devices.
    fn zfs_devices(&self, pool: &str) -> Vec<PathBuf> {
        let label = format!("E:ID_FS_LABEL={pool}");
        let mut devices = Vec::new();
        for record in entries(&self.0.join("run/udev/data")) {
            let name = record.file_name().and_then(|name| name.to_str());
            let Some(number) = name.and_then(|name| name.strip_prefix('b')) else { continue };
            let facts = fs::read_to_string(&record).unwrap_or_default();
            let has = |fact: &str| facts.lines().any(|line| line == fact);
            if has("E:ID_FS_TYPE=zfs_member") && has(&label) {
                devices.push(self.numbered(number));
            }
        }
        devices
    }
}

fn add_disks_under(device: &Path, layers: usize, disks: &mut BTreeSet<Disk>) {
    let Ok(mut device) = device.canonicalize() else { return };
    if device.join("partition").exists() {
        device.pop();
    }
    let below = entries(&device.join("slaves"));
    if below.is_empty() || layers == 0 {
        disks.insert(Disk::Block(device));
        return;
    }
    for lower in below {
        add_disks_under(&lower, layers - 1, disks);
    }
}

fn entries(folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()).collect()
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    struct MadeUp(tempfile::TempDir);

    impl MadeUp {
        fn place(&self, path: &str) -> PathBuf {
            let path = self.0.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            path
        }

        fn link(&self, path: &str, device: &str) {
            symlink(self.place(&format!("sys/devices/{device}")), self.place(path)).unwrap();
        }

        /// A `name` such as `sda/sda1` makes a partition.
        fn device(&self, name: &str, number: &str, below: &[&str]) {
            let file = if name.contains('/') { "partition" } else { "size" };
            fs::write(self.place(&format!("sys/devices/{name}/{file}")), "1").unwrap();
            self.link(&format!("sys/dev/block/{number}"), name);
            for (index, lower) in below.iter().enumerate() {
                self.link(&format!("sys/devices/{name}/slaves/{index}"), lower);
            }
        }

        fn new() -> Self {
            let machine = Self(tempfile::tempdir().unwrap());
            machine.device("sda/sda1", "8:1", &[]);
            machine.device("sda/sda2", "8:2", &[]);
            machine.device("sdb/sdb1", "8:17", &[]);
            machine.device("sdc", "8:32", &[]);
            machine.device("dm-0", "253:0", &["sda/sda2"]);
            machine.device("dm-1", "253:1", &["dm-0"]);
            machine.device("md0", "9:0", &["sdb/sdb1", "sdc"]);
            machine.device("md0/md0p1", "259:0", &[]);
            machine
        }

        /// The names of the disks, with `?` for one that cannot be seen.
        fn disks(&self, device: &str, kind_and_source: &str) -> String {
            let line = format!("1 1 {device} / /mnt rw - {kind_and_source} rw");
            let disks = Machine(self.0.path()).disks(&Mount::parse(line.as_bytes()).unwrap());
            let names = disks.iter().map(|disk| match disk {
                Disk::Block(folder) => folder.file_name().unwrap().to_str().unwrap(),
                Disk::Unseen(_) => "?",
            });
            names.collect::<Vec<_>>().join(" ")
        }
    }

    #[test]
    fn partitions_logical_volumes_and_arrays_lead_to_their_disks() {
        let machine = MadeUp::new();
        assert_eq!(machine.disks("8:1", "ext4 /dev/sda1"), "sda");
        assert_eq!(machine.disks("8:32", "fuseblk /dev/sdc"), "sdc");
        assert_eq!(machine.disks("253:1", "xfs /dev/mapper/group-volume"), "sda");
        assert_eq!(machine.disks("259:0", "ext4 /dev/md0p1"), "sdb sdc");
        assert_eq!(machine.disks("0:30", "tmpfs /dev/sda1"), "?");
    }

    #[test]
    fn btrfs_lies_on_all_its_devices() {
        let machine = MadeUp::new();
        machine.link("sys/fs/btrfs/one/devices/sdb1", "sdb/sdb1");
        machine.link("sys/fs/btrfs/two/devices/dm-0", "dm-0");
        machine.link("sys/fs/btrfs/two/devices/sdc", "sdc");
        fs::write(machine.place("dev/dm-0"), "").unwrap();
        symlink("../dm-0", machine.place("dev/mapper/secret")).unwrap();
        assert_eq!(machine.disks("0:31", "btrfs /dev/mapper/secret"), "sda sdc");
        assert_eq!(machine.disks("0:32", "btrfs /dev/sdb1"), "sdb");
        assert_eq!(machine.disks("0:33", "btrfs /dev/root"), "?");
    }

    #[test]
    fn a_dataset_lies_on_the_devices_of_its_pool() {
        let machine = MadeUp::new();
        for (number, kind, label) in [
            ("8:1", "zfs_member", "tank"),
            ("8:17", "zfs_member", "tank2"),
            ("8:32", "ext4", "tank"),
        ] {
            let facts = format!("E:ID_FS_LABEL={label}\nE:ID_FS_TYPE={kind}\n");
            fs::write(machine.place(&format!("run/udev/data/b{number}")), facts).unwrap();
        }
        assert_eq!(machine.disks("0:40", "zfs tank/vault"), "sda");
        assert_eq!(machine.disks("0:41", "zfs unknown/vault"), "?");
    }
}
