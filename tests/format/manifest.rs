//! A tree as text, a line an entry.

use std::collections::HashMap;
use std::fmt::Write;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use aws_lc_rs::digest::{SHA256, digest};

/// Everything under `top`, by its path from there, in order.
pub fn paths(top: &Path) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in fs::read_dir(top).unwrap().map(Result::unwrap) {
        let name = PathBuf::from(entry.file_name());
        if entry.file_type().unwrap().is_dir() {
            found.extend(paths(&entry.path()).iter().map(|below| name.join(below)));
        }
        found.push(name);
    }
    found.sort();
    found
}

pub fn of(top: &Path) -> String {
    let mut first_names = HashMap::new();
    let line = |path: PathBuf| {
        let (whole, name) = (top.join(&path), escaped(&path));
        let entry = fs::symlink_metadata(&whole).unwrap();
        let first = first_names.entry(entry.ino()).or_insert(name.clone());
        let content = match () {
            () if *first != name => format!(" same-as={first}"),
            () if entry.is_file() => {
                format!(" size={} sha256={}", entry.len(), hash(&fs::read(&whole).unwrap()))
            }
            () if entry.is_symlink() => {
                format!(" target={}", escaped(&fs::read_link(&whole).unwrap()))
            }
            () if entry.rdev() != 0 => format!(" device={:x}", entry.rdev()),
            () => String::new(),
        };
        format!(
            "{name} mode={:o} owner={}:{} modified={}.{:09}{content}{}\n",
            entry.mode(),
            entry.uid(),
            entry.gid(),
            entry.mtime(),
            entry.mtime_nsec(),
            attributes(&whole),
        )
    };
    paths(top).into_iter().map(line).collect()
}

fn escaped(path: &Path) -> String {
    format!("\"{}\"", path.as_os_str().as_bytes().escape_ascii())
}

fn hash(bytes: &[u8]) -> String {
    digest(&SHA256, bytes).as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

fn attributes(path: &Path) -> String {
    let (mut list, mut value, mut text) = ([0; 4096], [0; 4096], String::new());
    let length = rustix::fs::llistxattr(path, &mut list[..]).unwrap();
    let mut names: Vec<_> = list[..length].split(|&byte| byte == 0).collect();
    // The machine's policy gives SELinux labels, not the volume.
    names.retain(|name| !matches!(*name, b"" | b"security.selinux"));
    names.sort_unstable();
    for name in names {
        let length = rustix::fs::lgetxattr(path, name, &mut value[..]).unwrap();
        write!(text, " {}=\"{}\"", name.escape_ascii(), value[..length].escape_ascii()).unwrap();
    }
    text
}
