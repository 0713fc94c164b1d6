//! Whether DEST has room for what is to be copied.

use std::collections::HashSet;
use std::fs::File;
use std::path::Path;

use rustix::fs::{self as system, AtFlags};

use super::cursor::DirectoryCursor;
use super::listing::CopyListing;
use crate::base::text;
use crate::cli::terminal::output;
use crate::volume::files::FileKind;
use crate::volume::system::Mount;
use crate::volume::{Error, Result};

/// These may store files in less than their size.
const COMPRESSING: [&str; 4] = ["btrfs", "zfs", "bcachefs", "f2fs"];

/// `to` must be absolute, and need not exist. It only warns where free space is no sure bound.
pub fn check(listing: &CopyListing, to: &Path, overwrite: bool) -> Result<()> {
    let Some(space) = to.ancestors().find_map(|path| system::statvfs(path).ok()) else {
        return Ok(());
    };
    let blocks = if rustix::process::geteuid().is_root() { space.f_bfree } else { space.f_bavail };
    let free = blocks.saturating_mul(space.f_frsize);
    if space.f_blocks == 0 || needed(listing, None, overwrite) <= free {
        return Ok(());
    }
    let needed = needed(listing, File::open(to).ok(), overwrite);
    if needed <= free {
        return Ok(());
    }
    let (needed, free) = (text::size(needed), text::size(free));
    let facts = format!("the files take {needed}, and {} has room for {free}", text::path(to));
    let is_unsure = |it: Mount| it.is_remote() || COMPRESSING.contains(&it.file_system.as_str());
    if Mount::under(to).is_some_and(is_unsure) {
        output::warning(facts);
        return Ok(());
    }
    Err(Error::new(format!(
        "{facts}, so nothing was copied. Make room, or choose files with --path. --fill copies as \
         many as fit"
    )))
}

/// A file that is in `destination` already is left alone, or gives its room to the new one.
fn needed(listing: &CopyListing, destination: Option<File>, overwrite: bool) -> u64 {
    let destination = destination.map(Into::into);
    let mut cursor = destination.as_ref().map(|it| DirectoryCursor::new(&listing.paths, it));
    let mut missing = HashSet::new();
    let mut counted = HashSet::new();
    let mut needed = 0u64;
    for (index, item) in listing.items.iter().enumerate().skip(1) {
        let parent = listing.paths.parent(index);
        let there = cursor.as_mut().filter(|_| !missing.contains(&parent)).and_then(|cursor| {
            let name = listing.paths.name(index);
            system::statat(cursor.open(parent).ok()?, name, AtFlags::SYMLINK_NOFOLLOW).ok()
        });
        if item.kind == FileKind::Directory && there.is_none() {
            missing.insert(index);
        }
        if item.kind == FileKind::File && (item.links == 1 || counted.insert(item.id)) {
            needed = needed.saturating_add(match there {
                None => item.stored,
                Some(old) if overwrite => item.stored.saturating_sub(old.st_blocks as u64 * 512),
                Some(_) => 0,
            });
        }
    }
    needed
}
