//! What follows from the kind of a mounted file system.

use super::mounts::Mount;
use crate::node::backend::device;

/// Network and cluster file systems, and those that a virtual machine's host serves.
const REMOTE: [&str; 18] = [
    "nfs", "nfs4", "cifs", "smb3", "smbfs", "9p", "ceph", "afs", "coda", "lustre", "gpfs",
    "beegfs", "pvfs2", "gfs2", "ocfs2", "virtiofs", "vboxsf", "fuse",
];

impl Mount {
    /// Without the name of the program that serves it: `fuse` for `fuse.rclone`.
    fn family(&self) -> &str {
        self.file_system.split('.').next().unwrap_or_default()
    }

    pub fn is_fuse(&self) -> bool {
        matches!(self.family(), "fuse" | "fuseblk")
    }

    /// Whether each operation may be a request to a server. That goes for any FUSE mount but
    /// `fuseblk`, which serves a local disk.
    pub fn is_remote(&self) -> bool {
        REMOTE.contains(&self.family())
    }

    /// Whether writing over blocks of a file touches those blocks alone, and needs no new space.
    pub(in crate::node) fn overwrites_in_place(&self) -> bool {
        matches!(self.family(), "ext3" | "ext4" | "xfs" | "tmpfs")
    }

    /// Whether every change to a directory passes this kernel, which can then report it.
    pub(in crate::node) fn reports_changes(&self) -> bool {
        self.overwrites_in_place()
            || matches!(self.family(), "btrfs" | "zfs" | "f2fs" | "bcachefs" | "exfat" | "vfat")
    }

    pub(in crate::node) fn zfs_pool(&self) -> Option<&str> {
        let dataset = self.source.to_str().filter(|_| self.file_system == "zfs")?;
        dataset.split(['/', '@']).next()
    }

    /// A number that is the same for mounts which draw on the same free space.
    pub fn space(&self) -> u64 {
        match self.zfs_pool() {
            Some(pool) => device(("zfs", pool)),
            None => device(&self.device),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mount(device: &str, kind: &str, source: &str) -> Mount {
        Mount::parse(format!("1 1 {device} / /mnt rw - {kind} {source} rw").as_bytes()).unwrap()
    }

    #[test]
    fn servers_are_remote_and_disks_are_not() {
        for kind in ["nfs", "nfs4", "cifs", "smb3", "9p", "ceph", "fuse", "fuse.rclone"] {
            assert!(mount("0:9", kind, "a").is_remote(), "{kind}");
        }
        for kind in ["ext4", "btrfs", "zfs", "tmpfs", "exfat", "fuseblk", "fuseblk.ntfs-3g"] {
            assert!(!mount("0:9", kind, "a").is_remote(), "{kind}");
        }
    }

    #[test]
    fn datasets_of_one_pool_share_their_space_and_partitions_do_not() {
        let tank = mount("0:40", "zfs", "tank").space();
        assert_eq!(mount("0:41", "zfs", "tank/a/b").space(), tank);
        assert_ne!(mount("0:42", "zfs", "tank2/a").space(), tank);
        let first = mount("8:1", "ext4", "/dev/sda1").space();
        assert_ne!(mount("8:2", "ext4", "/dev/sda2").space(), first);
    }
}
