//! Trees that are deeper than any path can reach.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use rustix::fs::{self as system, AtFlags, Mode, OFlags};

use super::command;

/// A chain of directories with long names, each with a link to one file. Dropping it removes it,
/// which `remove_dir_all` could not do within its stack.
pub struct DeepTree(pub PathBuf);

impl DeepTree {
    pub const DEPTH: usize = 3000;

    pub fn name() -> String {
        "d".repeat(255)
    }

    fn descend(top: &Path, mut at_each: impl FnMut(&OwnedFd)) -> OwnedFd {
        let top = File::open(top).unwrap().into();
        (0..Self::DEPTH).fold(top, |above, _| {
            at_each(&above);
            system::openat(above, Self::name(), OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())
                .unwrap()
        })
    }

    pub fn make(top: &Path, contents: &[u8]) {
        std::fs::create_dir(top).unwrap();
        File::create(top.join("first")).unwrap().write_all(contents).unwrap();
        Self::descend(top, |above| {
            system::mkdirat(above, Self::name(), Mode::from_raw_mode(0o750)).unwrap();
            system::linkat(system::CWD, top.join("first"), above, "link", AtFlags::empty())
                .unwrap();
        });
    }

    /// Checks a copy of what `make` has made.
    pub fn assert_holds(&self, contents: &[u8]) {
        let mut first = File::open(self.0.join("first")).unwrap();
        let inode = system::fstat(&first).unwrap();
        assert_eq!(inode.st_nlink as usize, Self::DEPTH + 1);
        Self::descend(&self.0, |above| {
            let stat = |name: &str| system::statat(above, name, AtFlags::empty()).unwrap();
            assert_eq!(stat("link").st_ino, inode.st_ino);
            assert_eq!(stat(&Self::name()).st_mode & 0o777, 0o750);
        });
        let mut read = Vec::new();
        first.read_to_end(&mut read).unwrap();
        assert!(read == contents);
    }
}

impl Drop for DeepTree {
    fn drop(&mut self) {
        let _ = command("rm").arg("-rf").arg(&self.0).status();
    }
}
