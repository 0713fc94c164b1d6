//! Checkpoints: the whole state as records, which take the place of the journal up to one commit.
//!
//! The state is frozen at that commit's cut and written with no lock held, while later commits go
//! on. The first commit after it is complete swaps it in.

use super::commit::ChainLink;
use super::format::{Journal, Link};
use super::{Error, Store};
use crate::shares::Kind;

/// A journal shorter than this is quicker to replay than to replace.
const LEAST_JOURNAL_BYTES: u64 = 1 << 20;

/// Takes the records of a checkpoint, one by one.
pub type Sink<'a> = &'a mut dyn FnMut(&[u8]) -> Result<(), Error>;

/// A frozen state. Called once, with no lock held, it emits records (each at most
/// `wire::MAX_BYTES`) that rebuild that state from nothing when replayed in order.
pub type Image = Box<dyn FnOnce(Sink<'_>) -> Result<(), Error> + Send>;

/// The layer above, as the log sees it. It must not own the [`Store`].
pub trait Source: Send + Sync {
    /// Blocks edits, calls `cut` exactly once, freezes the state in constant time, and unblocks.
    fn capture(&self, cut: &mut dyn FnMut()) -> Image;
    /// About how many bytes an image would take now. Cheap.
    fn image_bytes(&self) -> u64;
}

impl Store {
    pub(super) fn is_checkpoint_due(&self, idle: bool) -> bool {
        let image = self.source.image_bytes();
        let state = self.state.lock();
        let (checkpoint, journal) = (state.checkpoint_bytes, state.journal_bytes);
        let outgrown = journal > checkpoint.max(LEAST_JOURNAL_BYTES.min(state.budget.object_bytes));
        // After much was deleted the journal is short, but the checkpoint is mostly of things gone.
        // One record can delete it all. Asking for some change keeps a low estimate from looping.
        let shrunk = 2 * image < state.image_at_checkpoint.unwrap_or(checkpoint / 4);
        let changed = shrunk || journal > checkpoint / 16;
        let wasteful = checkpoint + journal > 2 * image + (64 << 10) && changed;
        outgrown || (idle && wasteful)
    }

    #[cfg(any(test, feature = "internals"))]
    pub fn checkpoint(&self) -> Result<(), Error> {
        let _upkeep = self.upkeep.lock();
        self.write_checkpoint()
    }

    /// The caller holds the upkeep lock.
    pub(super) fn write_checkpoint(&self) -> Result<(), Error> {
        let mut committer = self.committer.lock();
        let estimate = self.source.image_bytes();
        let mut cut = Err(Error::Panicked);
        let image = self.source.capture(&mut || cut = self.cut(&mut committer));
        let own_records =
            self.commit_cut(&mut committer, cut?, |state| state.image(&self.cluster))?;
        committer.chain.iter_mut().for_each(|link| link.entries = None);
        let replaced = committer.chain.len();
        drop(committer);

        let limit = self.state.lock().budget.object_bytes;
        let (mut parts, mut journal) = (Vec::new(), Journal::default());
        let mut spill = |journal: &mut Journal, at: u64| {
            if journal.len() >= at {
                parts.push((self.write_object(Kind::Checkpoint, &journal.0)?, journal.len()));
                journal.0.clear();
            }
            Ok(())
        };
        for record in &own_records {
            journal.push(record);
            spill(&mut journal, limit)?;
        }
        image(&mut |record| {
            journal.push_upper(record);
            spill(&mut journal, limit)
        })?;
        // No file can be read without these, so that one lost stripe must not take them all.
        for record in &own_records {
            journal.push(record);
            spill(&mut journal, limit)?;
        }
        spill(&mut journal, 1)?;

        let mut committer = self.committer.lock();
        let mut state = self.state.lock();
        state.image_at_checkpoint = Some(estimate);
        let mut links = Vec::new();
        for (object, len) in parts {
            let link = Link { id: object.id, stripes: object.stripes, offset: 0, len };
            state.install(object, len, Vec::new());
            state.table.set_in_chain(link.id, true);
            links.push(ChainLink { link, entries: None });
        }
        for old in committer.chain.splice(..replaced, links) {
            state.table.set_in_chain(old.link.id, false);
        }
        self.mark_dirty(&mut state);
        drop(state);
        self.commit(&mut committer)
    }
}
