//! The kernel's table of mounts. Reading it touches no file system, so it cannot hang.

use std::path::{Path, PathBuf};

use super::error::{Context, Result};
use super::paths;

const TABLE: &str = "/proc/self/mountinfo";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub point: PathBuf,
    /// `major:minor`, which all bind mounts of one file system share.
    pub device: String,
    pub file_system: String,
    /// Those of the file system, with commas between them.
    pub options: String,
    /// Who made the mount, if it is FUSE.
    pub owner: Option<u32>,
}

impl Entry {
    pub fn is_secfs(&self) -> bool {
        self.file_system == "fuse.secfs"
    }
}

pub fn entries() -> Result<Vec<Entry>> {
    let table = std::fs::read(TABLE).at("read", Path::new(TABLE))?;
    Ok(table.split(|&byte| byte == b'\n').filter_map(parse).collect())
}

/// The uppermost mount at `point`, if it is a secfs volume.
pub fn secfs_at(point: &Path) -> Result<Option<Entry>> {
    Ok(entries()?.into_iter().rfind(|entry| entry.point == point).filter(Entry::is_secfs))
}

fn parse(line: &[u8]) -> Option<Entry> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let separator = fields.iter().position(|field| *field == b"-")?;
    let text = |index: usize| fields.get(index).map(|field| String::from_utf8_lossy(field));
    let options = text(separator + 3)?;
    Some(Entry {
        point: paths::from_bytes(&unescape(fields.get(4)?)).to_owned(),
        device: text(2)?.into_owned(),
        file_system: text(separator + 1)?.into_owned(),
        owner: options.split(',').find_map(|option| option.strip_prefix("user_id=")?.parse().ok()),
        options: options.into_owned(),
    })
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
    use super::*;

    #[test]
    fn odd_mount_points_are_read_back_exactly() {
        let line = b"61 25 0:52 / /mnt/a\\040b\\134\xff rw shared:7 - fuse.secfs a:b rw,user_id=7";
        let entry = parse(line).unwrap();
        assert_eq!(entry.point, paths::from_bytes(b"/mnt/a b\\\xff"));
        assert_eq!((entry.device.as_str(), entry.owner), ("0:52", Some(7)));
        assert!(entry.is_secfs());
        assert_eq!(parse(b""), None);
    }
}
