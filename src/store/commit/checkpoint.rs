//! Checkpoints: the whole state as records, which take the place of the journal up to one commit.
//!
//! The state is frozen at that commit's cut and written with no lock held, while later commits go
//! on. The first commit after it is complete swaps it in.

use std::sync::Arc;

use super::committer::Committer;
use crate::shares::{Kind, Object};
use crate::store::buffer::flush;
use crate::store::error::Error;
use crate::store::format::{Journal, Link, Record};
use crate::store::log::Log;
use crate::store::state::State;

/// Takes the records of a checkpoint, one by one.
pub type Sink<'a> = &'a mut dyn FnMut(&[u8]) -> Result<(), Error>;

/// A frozen state. Called once, with no lock held, it emits records (each at most
/// `wire::MAX_BYTES`) that rebuild that state from nothing when replayed in order.
pub type Image = Box<dyn FnOnce(Sink<'_>) -> Result<(), Error> + Send>;

/// The layer above, as the log sees it. It must not own the log.
pub trait Source: Send + Sync {
    /// Blocks edits, calls `cut` exactly once, freezes the state in constant time, and unblocks.
    fn capture(&self, cut: &mut dyn FnMut()) -> Image;
}

/// The objects of a checkpoint, as its entries come.
struct Parts<'a> {
    log: &'a Log,
    object_bytes: u64,
    entries: Journal,
    stored: Vec<(Arc<Object>, u64)>,
}

impl Parts<'_> {
    fn push_own(&mut self, records: &[Record]) -> Result<(), Error> {
        for record in records {
            self.entries.push(record);
            self.store_from(self.object_bytes)?;
        }
        Ok(())
    }

    fn push_upper(&mut self, record: &[u8]) -> Result<(), Error> {
        self.entries.push_upper(record);
        self.store_from(self.object_bytes)
    }

    /// Stores the entries so far, if they come to at least so many bytes.
    fn store_from(&mut self, bytes: u64) -> Result<(), Error> {
        if self.entries.len() >= bytes {
            let object = flush::write_object(self.log, Kind::Checkpoint, &self.entries.0)?;
            self.stored.push((object, self.entries.len()));
            self.entries.0.clear();
        }
        Ok(())
    }
}

/// The one who writes checkpoints. Two at once would replace the same part of the chain, so
/// writing takes `&mut self`.
pub struct Checkpointer {
    pub source: Arc<dyn Source>,
}

impl Checkpointer {
    pub fn write(&mut self, log: &Log, committer: &Committer) -> Result<(), Error> {
        let mut lock = committer.lock();
        let estimate = log.lock().metadata.image;
        let mut cut = Err(Error::Panicked);
        let image = self.source.capture(&mut || cut = lock.cut());
        let observe = |state: &State| (state.preamble(&log.cluster), state.index.newest());
        let (mut own_records, newest) = lock.commit_cut(cut?, observe)?;
        let frozen = lock.chain.freeze();
        drop(lock);

        // The records of the index are taken a few at a time, so they may be newer than the cut. That
        // does no harm: the journal repeats every change since, in order.
        log.for_each_entry(newest, |index, it| own_records.push(Record::Object(index.record(it))));
        let object_bytes = log.lock().metadata_bytes();
        let mut parts =
            Parts { log, object_bytes, entries: Journal::default(), stored: Vec::new() };
        parts.push_own(&own_records)?;
        image(&mut |record| parts.push_upper(record))?;
        // No file can be read without these, so one lost stripe must not take them all.
        parts.push_own(&own_records)?;
        parts.store_from(1)?;

        let mut lock = committer.lock();
        let mut state = log.lock();
        state.metadata.image_at_checkpoint = Some(estimate);
        let mut links = Vec::new();
        for (object, len) in parts.stored {
            let link = Link { id: object.id, stripes: object.stripes, offset: 0, len };
            state.install(object, len, Vec::new());
            state.index.set_in_chain(link.id, true);
            links.push(link);
        }
        for old in lock.chain.replace_frozen(frozen, links) {
            state.index.set_in_chain(old, false);
        }
        log.mark_dirty(&mut state);
        drop(state);
        lock.commit()
    }
}
