//! Opening the directories under DEST one after the other, at a cost that does not grow with their depth.

use std::io;
use std::os::fd::OwnedFd;

use rustix::fs::{self as system, Mode, OFlags};

use crate::base::path_tree::{PathTree, ROOT};

pub const DIRECTORY: OFlags = OFlags::DIRECTORY.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);

/// A directory on the way from DEST to the cursor.
struct Level {
    index: usize,
    /// Its device and inode.
    identity: (u64, u64),
}

/// Goes from one directory to the next by single steps, and follows no symbolic link.
pub struct DirectoryCursor<'a> {
    paths: &'a PathTree<Vec<u8>>,
    destination: &'a OwnedFd,
    /// Without DEST itself.
    levels: Vec<Level>,
    /// The last of `levels`, if there is one.
    open: Option<OwnedFd>,
}

impl<'a> DirectoryCursor<'a> {
    pub fn new(paths: &'a PathTree<Vec<u8>>, destination: &'a OwnedFd) -> Self {
        Self { paths, destination, levels: Vec::new(), open: None }
    }

    pub fn open(&mut self, directory: usize) -> io::Result<OwnedFd> {
        let mut way_down = Vec::new();
        let mut shared = directory;
        while !self.has_passed(shared) {
            way_down.push(shared);
            shared = self.paths.parent(shared);
        }
        if !self.climb_to(self.paths.depth(shared)) {
            self.levels.clear();
            self.open = None;
            return self.open(directory);
        }
        for index in way_down.into_iter().rev() {
            let (below, identity) = self.step(self.paths.name(index))?;
            self.levels.push(Level { index, identity });
            self.open = Some(below);
        }
        self.current().try_clone()
    }

    fn current(&self) -> &OwnedFd {
        self.open.as_ref().unwrap_or(self.destination)
    }

    fn has_passed(&self, index: usize) -> bool {
        index == ROOT
            || self.levels.get(self.paths.depth(index) - 1).is_some_and(|it| it.index == index)
    }

    /// False if starting anew from DEST is shorter, or if `..` is not where we came from.
    fn climb_to(&mut self, depth: usize) -> bool {
        if self.levels.len() > 2 * depth {
            return false;
        }
        while self.levels.len() > depth {
            self.levels.pop();
            let expected = self.levels.last().map(|level| level.identity);
            match self.step(b"..") {
                Ok((above, identity)) if Some(identity) == expected => self.open = Some(above),
                _ => return false,
            }
        }
        true
    }

    fn step(&self, name: &[u8]) -> io::Result<(OwnedFd, (u64, u64))> {
        let opened = system::openat(self.current(), name, DIRECTORY, Mode::empty())?;
        let stat = system::fstat(&opened)?;
        Ok((opened, (stat.st_dev, stat.st_ino)))
    }
}
