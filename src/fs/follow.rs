//! Showing the commits of a writer elsewhere.

use std::collections::BTreeSet;

use parking_lot::Mutex;

use super::error::Error;
use super::filesystem::Filesystem;
use super::limits::MAX_FILE_BYTES;
use super::record::Change;
use super::tree::{ReferenceChanges, Tree};
use super::types::{InodeId, View};
use crate::store::{Damage, ErrorClass, Follower, Look, Reference, Replayer};

/// How often a read starts over because the writer has moved its data once more.
const READ_ATTEMPTS: usize = 32;

/// The next state, while it is put together beside the one that is shown.
struct NextState<'a> {
    filesystem: &'a Filesystem,
    outdated: &'a Mutex<BTreeSet<InodeId>>,
    tree: Tree,
    /// `None` if the tree is built from nothing.
    changes: Option<ReplayedChanges>,
}

#[derive(Default)]
struct ReplayedChanges {
    references: Vec<Reference>,
    rewritten: BTreeSet<u64>,
}

impl ReplayedChanges {
    fn note(&mut self, change: &Change<'_>, references: ReferenceChanges) {
        if let Change::SetExtent { span, .. } = *change {
            self.references.push(Reference::Retained(span));
        }
        self.references.extend(references.retained.into_iter().map(Reference::Retained));
        self.references.extend(references.released.into_iter().map(Reference::Released));
        match *change {
            Change::SetExtent { number, .. }
            | Change::RemoveExtents { number, .. }
            | Change::SetValue { number, .. }
            | Change::RemoveValue { number, .. }
            | Change::SetInode { number, .. } => self.rewritten.insert(number),
            _ => false,
        };
    }
}

impl Replayer for NextState<'_> {
    fn record(&mut self, record: &[u8]) -> Result<(), String> {
        match &mut self.changes {
            Some(changes) => self.tree.replay_with(record, |change, it| changes.note(change, it)),
            None => self.tree.replay(record),
        }
    }

    /// A follower salvages nothing, so it never searches for a record.
    fn is_record(&self, _: &[u8]) -> bool {
        false
    }

    fn damage(&mut self, _: Damage<'_>) {}

    fn start_over(&mut self) {
        self.tree = Tree::default();
        self.changes = None;
    }
}

impl Follower for NextState<'_> {
    fn carry_on(&mut self) {
        self.tree = self.filesystem.tree.read().clone();
        self.changes = Some(ReplayedChanges::default());
    }

    fn references(&self) -> Box<dyn Iterator<Item = Reference> + '_> {
        match &self.changes {
            Some(changes) => Box::new(changes.references.iter().copied()),
            None => Box::new(self.tree.spans().map(Reference::Retained)),
        }
    }

    fn show(&mut self, switch: &mut dyn FnMut()) {
        let mut shown = self.filesystem.tree.write();
        let old = std::mem::replace(&mut *shown, self.tree.clone());
        switch();
        drop(shown);
        let rewritten = match self.changes.take() {
            Some(changes) => changes.rewritten,
            None => old.live_numbers().filter(|it| differs(&old, &self.tree, *it)).collect(),
        };
        self.outdated.lock().extend(rewritten.into_iter().map(InodeId));
    }
}

fn differs(old: &Tree, new: &Tree, number: u64) -> bool {
    let data = |tree| Tree::data(tree, View::Live, number, 0..MAX_FILE_BYTES);
    let [was, is] = [old, new].map(|tree| data(tree).map(|extent| (extent.offset, extent.span)));
    old.inode(View::Live, number) != new.inode(View::Live, number) || !was.eq(is)
}

impl Filesystem {
    /// Whether it was opened to keep up with a writer elsewhere.
    pub fn follows(&self) -> bool {
        self.outdated.is_some()
    }

    /// Shows the newest state that can be read. It does nothing unless the volume is followed.
    pub fn catch_up(&self) -> Result<(), Error> {
        self.look_for_state(Look::AtNewFolders)
    }

    fn look_for_state(&self, look: Look) -> Result<(), Error> {
        let Some(outdated) = &self.outdated else { return Ok(()) };
        let mut next =
            NextState { filesystem: self, outdated, tree: Tree::default(), changes: None };
        Ok(self.store.catch_up(look, &mut next)?)
    }

    /// The files of which a cache may hold outdated bytes, each once.
    pub fn take_outdated(&self) -> BTreeSet<InodeId> {
        let taken = self.outdated.as_ref().map(|it| std::mem::take(&mut *it.lock()));
        taken.unwrap_or_default()
    }

    /// Runs `read`. The writer deletes an object only after a commit that says where its data is
    /// now. So a follower that misses some catches up, and fails only once the nodes stand still.
    pub(super) fn keeping_up<T>(
        &self,
        mut read: impl FnMut() -> Result<T, Error>,
    ) -> Result<T, Error> {
        if !self.follows() {
            return read();
        }
        let mut last_sighting = None;
        let mut look = Look::AtNewFolders;
        for _ in 0..READ_ATTEMPTS {
            match read() {
                Err(Error::Store(error)) if error.class() == ErrorClass::Unreadable => {}
                outcome => return outcome,
            }
            if let Err(error) = self.look_for_state(look) {
                log::debug!("a read could not catch up: {error}");
            }
            let sighting = Some(self.store.sighting());
            look = match (sighting == last_sighting, look) {
                (false, _) => Look::AtNewFolders,
                (true, Look::AtNewFolders) => Look::AtEverything,
                (true, Look::AtEverything) => break,
            };
            last_sighting = sighting;
        }
        read()
    }
}
