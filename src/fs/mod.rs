//! Inodes, directories, extents, snapshots and the POSIX rules, on top of the log.
//!
//! Invariants:
//! - An operation is one edit of the log, so a crash keeps all of it or none.
//! - The tree, the journal and the log's reference counts change together, under the tree's lock.
//!   That lock is never held while waiting for a node.
//! - Nothing here starts a thread or reads a clock of its own, so a simulation replays exactly.
//!
//! Two things are left to the caller, because on a mount the kernel owns them: checking
//! permissions, and knowing when a file without a name is no longer open (see `Filesystem::release`).

mod acl;
mod attributes;
mod consent;
mod content;
mod cost;
mod defragment;
mod directory;
mod error;
mod filesystem;
mod follow;
#[cfg(any(test, feature = "internals"))]
pub mod fuzz;
mod horizons;
pub mod limits;
mod map;
mod name;
mod namespace;
mod orphans;
mod record;
mod rollback;
mod snapshot;
mod table;
#[cfg(test)]
mod tests;
mod transaction;
mod tree;
mod types;
mod xattr;

use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use crate::base::{LockRank, Ranked};
use crate::code::Design;
use crate::store::{
    self, Env, IdleTask, Image, Opened, Options, Recipients, Site, Source, VolumeId,
};
use horizons::Horizons;
use record::{Change, Inode};
use tree::{Rebuilder, Tree};
use types::View;

pub use crate::store::ErrorClass;
pub use acl::ACCESS_ACL;
pub use attributes::Update;
pub use consent::{Consent, with_consent};
pub use error::Error;
pub use filesystem::Filesystem;
pub use namespace::{NewContent, NewFile, Rename};
pub use rollback::Outdated;
pub use tree::{Difference, DifferenceTally, Harm, Losses};
pub use types::{Attributes, FileKind, InodeId, Origin, Snapshot, SnapshotInfo, Time};
pub use xattr::XattrMode;

impl IdleTask for Filesystem {
    fn step(&self) -> Result<bool, store::Error> {
        Ok(self.release_refused() || self.defragment()?)
    }
}

impl Source for Ranked<RwLock<Tree>> {
    fn capture(&self, cut: &mut dyn FnMut()) -> Image {
        let tree = self.read();
        cut();
        let frozen = Tree::clone(&tree);
        Box::new(move |sink| {
            let mut bytes = 0;
            frozen.write_image(&mut |record| {
                bytes += cost::in_journal(record);
                sink(record)
            })?;
            debug_assert!(bytes <= frozen.image_bytes(), "the nodes keep room for no more");
            Ok(())
        })
    }
}

impl Filesystem {
    /// Makes a volume of root's that has no cipher.
    #[cfg(any(test, feature = "internals"))]
    pub fn create_plain(
        env: &Env,
        sites: &[Site],
        code: &crate::code::Code,
    ) -> Result<VolumeId, Error> {
        Self::create(env, sites, &code.clone().into(), None, (0, 0))
    }

    /// Makes a volume with an empty root that belongs to `uid` and `gid`.
    pub(crate) fn create(
        env: &Env,
        sites: &[Site],
        design: &Design,
        recipients: Option<&Recipients>,
        (uid, gid): (u32, u32),
    ) -> Result<VolumeId, Error> {
        let now = env.runtime.wall().into();
        let inode = Inode { links: 2, ..Inode::new(FileKind::Directory, 0o755, uid, gid, now) };
        let root = record::encode(&[Change::SetInode { number: InodeId::ROOT.0, inode }]);
        Ok(store::create(env, sites, design, recipients, &[root])?)
    }

    /// Starts no thread: call `store().spawn_background()` for that.
    pub fn open(env: &Env, sites: &[Site], options: &Options) -> Result<Arc<Self>, Error> {
        let mut rebuilder = Rebuilder::default();
        let opened = Opened::recover(env, sites, options, &mut rebuilder)?;
        let Rebuilder { tree, gaps, .. } = rebuilder;
        if gaps.is_none() {
            tree.inode(View::Live, InodeId::ROOT.0).ok_or(Error::NoRoot)?;
        }
        let shared = Arc::new(Ranked::new(LockRank::Tree, RwLock::new(tree.clone())));
        let store = opened.start(
            &mut tree.spans(),
            tree.image_bytes(),
            Arc::clone(&shared) as Arc<dyn Source>,
        )?;
        drop(tree);
        let snapshots_modified = Mutex::new(env.runtime.wall().into());
        let filesystem = Self {
            tree: shared,
            store,
            gaps: Mutex::new(gaps),
            snapshots_modified,
            horizons: Horizons::default(),
            outdated: options.follow.then(Mutex::default),
            passes: Mutex::default(),
            refused_releases: Mutex::default(),
        };
        filesystem.release_orphans();
        let filesystem = Arc::new(filesystem);
        filesystem.store.set_idle_task(Arc::<Self>::downgrade(&filesystem));
        Ok(filesystem)
    }

    /// Makes the live tree what is left of it, or of `snapshot`, and says what is lost. Without
    /// lost metadata it does nothing, and gives `None`. It changes no node, and works only once.
    pub fn mend(&self, snapshot: Option<&[u8]>) -> Result<Option<Losses>, Error> {
        let mut unmended = self.gaps.lock();
        let Some(gaps) = &*unmended else { return Ok(None) };
        let mut tree = self.tree.write();
        let view = match snapshot {
            Some(name) => View::Snapshot(tree.snapshot_named(name).ok_or(Error::NoSnapshot)?),
            None => View::Live,
        };
        let (mended, losses) = tree.mend(view, gaps, self.store.env().runtime.wall().into());
        (*tree, *unmended) = (mended, None);
        Ok(Some(losses))
    }

    /// Frees files that have no name, then closes the store. Drop `Background` first.
    pub fn close(&self) -> Result<(), Error> {
        self.release_orphans();
        Ok(self.store.close()?)
    }
}
