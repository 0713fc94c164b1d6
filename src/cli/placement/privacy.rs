//! Nodes whose shares other users of this machine can read.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::devices::NodeStorage;
use crate::base::text;
use crate::volume::system::{Access, Mount};

const READ_BY_OTHERS: u32 = 0o044;
const ENTERED_BY_OTHERS: u32 = 0o011;

/// What makes a node private.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Remedy {
    Chmod,
    /// The file system stores no modes, and takes them from these options.
    MountWith(&'static str),
    NotAllowOther,
}

pub(super) fn readable_by_others(nodes: &[NodeStorage]) -> Vec<String> {
    let mut by_remedy: BTreeMap<Remedy, Vec<&NodeStorage>> = BTreeMap::new();
    for node in nodes {
        let Some(remedy) = node.mount.as_ref().map_or(Some(Remedy::Chmod), remedy) else {
            continue;
        };
        if is_open(&node.path) == Some(true) {
            by_remedy.entry(remedy).or_default().push(node);
        }
    }
    by_remedy.into_iter().map(|(remedy, nodes)| warning(remedy, &nodes)).collect()
}

fn warning(remedy: Remedy, nodes: &[&NodeStorage]) -> String {
    let names: Vec<&str> = nodes.iter().map(|node| node.name.as_str()).collect();
    let step = match remedy {
        // Not recursive: that would lock the owner out of older files that root has written.
        Remedy::Chmod => {
            let words = text::quote_paths(nodes.iter().map(|node| &node.path));
            format!("Make them private:\n  chmod go= {words}")
        }
        Remedy::MountWith(options) => format!("Mount each such disk or share with -o {options}"),
        Remedy::NotAllowOther => "Run rclone without --allow-other".into(),
    };
    format!(
        "other users can read the shares in {}, and whoever reads enough nodes reads the volume. \
         {step}",
        names.join(", ")
    )
}

/// None if the mount keeps other users out, whatever modes it shows. Those of sshfs still count,
/// since they hold for the users of its server.
fn remedy(mount: &Mount) -> Option<Remedy> {
    match mount.file_system.as_str() {
        "fuse.sshfs" => Some(Remedy::Chmod),
        _ if mount.is_fuse() && !mount.has_option("allow_other") => None,
        "fuse.rclone" => Some(Remedy::NotAllowOther),
        "vfat" | "msdos" | "exfat" | "ntfs" | "fuseblk" => Some(Remedy::MountWith("umask=077")),
        "cifs" | "smb3" => Some(Remedy::MountWith("file_mode=0600,dir_mode=0700")),
        _ => Some(Remedy::Chmod),
    }
}

/// Whether others may enter the directory, and read a header or enter a layout's folder in it,
/// although nothing says that sharing is meant.
fn is_open(directory: &Path) -> Option<bool> {
    let opened = File::open(directory).ok()?;
    if opened.metadata().ok()?.mode() & ENTERED_BY_OTHERS == 0 {
        return Some(false);
    }
    if Access::of(&opened).ok()?.is_sharing_meant() {
        return Some(false);
    }
    let is_open = |entry: fs::DirEntry| {
        let name = entry.file_name();
        let name = name.to_string_lossy();
        let bits = if name.starts_with("secfs-") {
            READ_BY_OTHERS
        } else if name.len() == 16 && name.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            ENTERED_BY_OTHERS
        } else {
            return false;
        };
        entry.metadata().is_ok_and(|metadata| metadata.mode() & bits != 0)
    };
    Some(fs::read_dir(directory).ok()?.flatten().any(is_open))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chmod_is_advised_only_where_it_has_an_effect() {
        for (kind, options, expected) in [
            ("ext4", "rw", Some(Remedy::Chmod)),
            ("fuse.sshfs", "rw", Some(Remedy::Chmod)),
            ("fuse.rclone", "rw", None),
            ("fuse.rclone", "rw,allow_other", Some(Remedy::NotAllowOther)),
            ("fuseblk", "rw,allow_other", Some(Remedy::MountWith("umask=077"))),
            ("exfat", "rw", Some(Remedy::MountWith("umask=077"))),
            ("cifs", "rw", Some(Remedy::MountWith("file_mode=0600,dir_mode=0700"))),
        ] {
            let line = format!("1 1 0:9 / /mnt rw - {kind} source {options}");
            assert_eq!(remedy(&Mount::parse(line.as_bytes()).unwrap()), expected, "{line}");
        }
    }
}
