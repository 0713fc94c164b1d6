//! The kernel's table of mounts. Reading it touches no file system, so it cannot hang.

use std::ffi::OsString;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use rustix::fs::{Mode, OFlags};

pub const MOUNT_TABLE: &str = "/proc/self/mountinfo";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    pub id: u64,
    pub point: PathBuf,
    /// The directory of the file system that is seen at `point`.
    pub root: PathBuf,
    /// `major:minor`, which all bind mounts and subvolumes of one file system share.
    pub device: String,
    pub file_system: String,
    /// What was mounted: a block device, a dataset, a server's folder, or just a word.
    pub source: PathBuf,
    /// Those of the file system, with commas between them.
    pub options: String,
    /// Who made the mount, if it is FUSE.
    pub owner: Option<u32>,
}

impl Mount {
    /// In the order in which they were made.
    pub fn all() -> io::Result<Vec<Self>> {
        let table = fs::read(MOUNT_TABLE)?;
        Ok(table.split(|&byte| byte == b'\n').filter_map(Self::parse).collect())
    }

    /// The mount that holds `path`, or would hold it if it were made. The look-up may hang.
    pub fn under(path: &Path) -> Option<Self> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let open = |path| rustix::fs::open(path, flags, Mode::empty());
        Self::of(path.ancestors().find_map(|path| open(path).ok())?)
    }

    /// The mount that an open file is in. Its device number would not tell, since each subvolume
    /// of btrfs has one of its own that is not in the table.
    pub(in crate::node) fn of(file: impl AsFd) -> Option<Self> {
        let facts = format!("/proc/self/fdinfo/{}", file.as_fd().as_raw_fd());
        let facts = fs::read_to_string(facts).ok()?;
        let id = facts.lines().find_map(|line| line.strip_prefix("mnt_id:"))?;
        let id: u64 = id.trim().parse().ok()?;
        Self::all().ok()?.into_iter().find(|mount| mount.id == id)
    }

    pub fn has_option(&self, option: &str) -> bool {
        self.options.split(',').any(|other| other == option)
    }

    /// One line of the table.
    pub fn parse(line: &[u8]) -> Option<Self> {
        let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
        let separator = fields.iter().position(|field| *field == b"-")?;
        let text = |index: usize| fields.get(index).map(|field| String::from_utf8_lossy(field));
        let path = |index: usize| Some(OsString::from_vec(unescape(fields.get(index)?)).into());
        let options = text(separator + 3)?;
        let owner = options.split(',').find_map(|option| option.strip_prefix("user_id="));
        Some(Self {
            id: text(0)?.parse().ok()?,
            point: path(4)?,
            root: path(3)?,
            device: text(2)?.into_owned(),
            file_system: text(separator + 1)?.into_owned(),
            source: path(separator + 2)?,
            owner: owner.and_then(|owner| owner.parse().ok()),
            options: options.into_owned(),
        })
    }
}

/// The kernel writes white space and backslashes as a backslash and three octal digits.
fn unescape(mut field: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    loop {
        field = match field {
            [b'\\', high @ b'0'..=b'3', middle @ b'0'..=b'7', low @ b'0'..=b'7', rest @ ..] => {
                bytes.push((high & 7) << 6 | (middle & 7) << 3 | (low & 7));
                rest
            }
            [byte, rest @ ..] => {
                bytes.push(*byte);
                rest
            }
            [] => return bytes,
        };
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::ffi::OsStrExt;

    use super::*;

    #[test]
    fn odd_mount_points_are_read_back_exactly() {
        let line = b"61 25 0:52 / /mnt/a\\040b\\134\xff rw shared:7 - fuse.secfs a:b rw,user_id=7";
        let mount = Mount::parse(line).unwrap();
        assert_eq!(mount.point.as_os_str().as_bytes(), b"/mnt/a b\\\xff");
        assert_eq!((mount.id, mount.device.as_str(), mount.owner), (61, "0:52", Some(7)));
        assert_eq!(
            (mount.file_system.as_str(), mount.source.to_str()),
            ("fuse.secfs", Some("a:b"))
        );
        assert_eq!(Mount::parse(b""), None);
    }

    #[test]
    fn a_missing_path_is_under_the_mount_that_would_hold_it() {
        assert_eq!(Mount::under(Path::new("/proc/no/such")).unwrap().file_system, "proc");
    }
}
