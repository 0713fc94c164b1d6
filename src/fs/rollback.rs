//! Making the live tree what a snapshot is.
//!
//! It takes many records, but they are one edit of the log, so a commit holds all of them or none.

use std::collections::BTreeSet;

use super::error::Error;
use super::filesystem::Filesystem;
use super::tree::{DifferenceTally, Paths};
use super::types::{InodeId, View};

/// What a cache of the live tree must forget after a rollback.
pub struct Outdated {
    /// Each name that has come, gone or leads elsewhere, with its directory.
    pub names: Vec<(InodeId, Vec<u8>)>,
    /// The files that have changed or gone.
    pub inodes: Vec<InodeId>,
    /// The directories that those are in now.
    pub parents: BTreeSet<InodeId>,
    /// The directories that had been removed, and are back.
    pub revived: Vec<InodeId>,
    /// A path of each open file among `inodes`, unless all of them are too long to be used.
    pub open_paths: Vec<Vec<u8>>,
}

impl Filesystem {
    /// What has changed since the snapshot, and a rollback would therefore give up.
    pub fn tally_since(&self, name: &[u8]) -> Result<DifferenceTally, Error> {
        let tree = self.frozen();
        let generation = tree.snapshot_named(name).ok_or(Error::NoSnapshot)?;
        Ok(tree.tally(View::Snapshot(generation), View::Live))
    }

    /// Whether a rollback takes away or replaces what is at `path`, or a directory above it.
    pub fn rollback_displaces(&self, name: &[u8], path: &[u8]) -> bool {
        let tree = self.tree.read();
        let names = path.split(|byte| *byte == b'/').filter(|name| !name.is_empty());
        tree.snapshot_named(name).is_some_and(|at| tree.rollback_displaces(at, names))
    }

    /// Durable after the next `sync`. A file that the snapshot lacks is freed at once, unless it is
    /// `open`: then it waits for `release`, as after `unlink`.
    pub fn roll_back(&self, name: &[u8], open: &BTreeSet<InodeId>) -> Result<Outdated, Error> {
        self.change(|transaction| {
            let before = transaction.tree().clone();
            let generation = before.snapshot_named(name).ok_or(Error::NoSnapshot)?;
            let plan = before.plan_rollback(generation, open)?;
            transaction.commit_many(&plan.changes)?;
            self.forget_revived();

            let mut outdated = Outdated {
                names: plan.names.iter().map(|(at, name)| (InodeId(*at), name.to_vec())).collect(),
                inodes: plan.inodes.iter().copied().map(InodeId).collect(),
                parents: BTreeSet::new(),
                revived: plan.revived.into_iter().map(InodeId).collect(),
                open_paths: Vec::new(),
            };
            let snapshot = View::Snapshot(generation);
            let (mut paths, mut unnamed) = (Paths::new(&before), open.clone());
            for (key, name, number) in before.names_of(snapshot, &plan.inodes) {
                outdated.parents.insert(InodeId(key.directory));
                if unnamed.contains(&InodeId(number))
                    && let Some(index) = paths.find(snapshot, key.directory, name)
                    && let Some(path) = paths.found().whole(index)
                {
                    unnamed.remove(&InodeId(number));
                    outdated.open_paths.push(path);
                }
            }
            Ok(outdated)
        })
    }
}
