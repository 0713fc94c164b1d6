//! Gives a copy the owner, extended attributes, mode and times of its original.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::path::PathBuf;

use rustix::fs::{self as system, AtFlags, Gid, Mode, Timespec, Timestamps, Uid, XattrFlags};
use rustix::process::geteuid;

use crate::base::text;
use crate::volume::files::{Attributes, FileKind, Filesystem, Time};
use crate::volume::paths;

const SET_USER: u16 = 0o4000;
const SET_GROUP: u16 = 0o2000;

/// `name` in `directory` must be what we just made. Returns what could not be restored.
pub fn restore(
    filesystem: &Filesystem,
    original: &Attributes,
    directory: BorrowedFd,
    name: &[u8],
) -> Vec<String> {
    let mut problems = Vec::new();
    let mut check = |what: &str, result: Result<(), String>| {
        problems.extend(result.err().map(|error| format!("cannot set {what}: {error}")));
    };
    let words = |error: rustix::io::Errno| error.to_string();

    // The owner comes first, since changing it clears set-id bits and capabilities.
    let chown = |user, group| {
        system::chownat(directory, name, user, group, AtFlags::SYMLINK_NOFOLLOW).map_err(words)
    };
    let valid = |id: u32| (id != u32::MAX).then_some(id);
    let user = chown(valid(original.uid).map(Uid::from_raw), None);
    let group = chown(None, valid(original.gid).map(Gid::from_raw));
    let mut permissions = original.permissions;
    // A program must not come to run as whoever extracted it.
    if user.is_err() || valid(original.uid).is_none() {
        permissions &= !SET_USER;
    }
    if (group.is_err() || valid(original.gid).is_none()) && original.kind != FileKind::Directory {
        permissions &= !SET_GROUP;
    }
    if geteuid().is_root() {
        check("the owner", user.and(group));
    }

    let path = PathBuf::from(format!("/proc/self/fd/{}", directory.as_raw_fd()));
    let path = path.join(paths::from_bytes(name));
    let mut keys = filesystem.list_xattrs(original.id).unwrap_or_else(|error| {
        check("extended attributes", Err(error.to_string()));
        Vec::new()
    });
    // An access list can take away the permission that setting the others needs.
    keys.sort_by_key(|key| key.starts_with(b"system."));
    for key in keys {
        let value = filesystem.get_xattr(original.id, &key).map_err(|error| error.to_string());
        let set = |value: Vec<u8>| system::lsetxattr(&path, &key[..], &value, XattrFlags::empty());
        check(&text::escape(&key), value.and_then(|value| set(value).map_err(words)));
    }

    let time = |time: Time| Timespec { tv_sec: time.seconds(), tv_nsec: time.nanoseconds().into() };
    let times = Timestamps {
        last_access: time(original.accessed),
        last_modification: time(original.modified),
    };
    let dated = system::utimensat(directory, name, &times, AtFlags::SYMLINK_NOFOLLOW);
    check("the times", dated.map_err(words));
    if original.kind != FileKind::Symlink {
        let mode = Mode::from_raw_mode(permissions.into());
        check("the mode", system::chmodat(directory, name, mode, AtFlags::empty()).map_err(words));
    }
    problems
}
