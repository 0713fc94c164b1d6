//! A volume in a temporary folder, for tests that need no kernel.

use std::sync::Arc;

use tempfile::TempDir;

use crate::code::{Code, Family};
use crate::fs::{Filesystem, InodeId, NewContent, NewFile};
use crate::store::{EntropySource, Env, Options, Site};

pub struct TestVolume {
    pub env: Env,
    pub sites: Vec<Site>,
    folder: TempDir,
}

/// Any one node learns nothing, and any one may be lost.
pub fn code(nodes: usize) -> Code {
    Code::new(Family::Grs, nodes, 1, 1).unwrap()
}

impl TestVolume {
    /// Three nodes, in memory where that is possible: these tests sync thousands of times.
    pub fn new() -> Self {
        let folder = TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap();
        let env = Env::system(&EntropySource::Generator).unwrap();
        let mut volume = Self { env, sites: Vec::new(), folder };
        for _ in 0..3 {
            volume.add_site();
        }
        Filesystem::create_plain(&volume.env, &volume.sites, &code(3)).unwrap();
        volume
    }

    /// Names one more directory, which is no node yet.
    pub fn add_site(&mut self) -> Site {
        let site = Site::directory(self.folder.path().join(self.sites.len().to_string()));
        self.sites.push(site.clone());
        site
    }

    /// With small objects, so that there are many.
    pub fn open(&self) -> Arc<Filesystem> {
        let options = Options { object_bytes: 64 << 10, ..Options::default() };
        Filesystem::open(&self.env, &self.sites, &options).unwrap()
    }
}

pub fn make(
    filesystem: &Filesystem,
    directory: InodeId,
    name: &str,
    content: NewContent<'_>,
) -> InodeId {
    let new = NewFile { content, permissions: 0o755, umask: 0, uid: 0, gid: 0 };
    filesystem.make(directory, Some(name.as_bytes()), &new).unwrap().id
}
