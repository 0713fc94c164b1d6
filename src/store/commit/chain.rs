//! The chain: the last checkpoint and the runs of the journal after it, which the next commit
//! builds on. No I/O.

use std::sync::Arc;

use super::changes::Changes;
use super::size::MetadataSize;
use crate::shares::{Kind, Object, ObjectId};
use crate::store::format::{CommitId, Link, Record};
use crate::store::index::table::Index;

/// A run of the journal this short costs nothing to repeat, as it fits in the padding of a stripe.
const FREE_JOURNAL_BYTES: usize = 2 << 10;
/// Runs of the journal are merged up to this size.
pub const MAX_MERGED_BYTES: usize = 1 << 20;

struct Run {
    link: Link,
    /// Its entries, for as long as a later commit may repeat them and so replace it.
    entries: Option<Vec<u8>>,
}

pub struct Chain {
    runs: Vec<Run>,
    parent: CommitId,
    /// Set while the parent is one that we recovered, so that we cannot know that any node has synced
    /// it. It holds that commit's file data, in case its shares are lost before we have completed it.
    recovered: Option<Vec<u8>>,
    /// Entries that are cut, but in no acknowledged commit.
    unwritten: Vec<u8>,
    /// Objects that have left the index, but that the last acknowledged commit still needs.
    dropped: Vec<Arc<Object>>,
}

impl Chain {
    pub fn empty() -> Self {
        Self {
            runs: Vec::new(),
            parent: CommitId::NONE,
            recovered: None,
            unwritten: Vec::new(),
            dropped: Vec::new(),
        }
    }

    /// Adds a link that was read back.
    pub fn push_loaded(&mut self, link: Link, entries: Vec<u8>) {
        let may_merge = link.id.kind == Kind::Commit && entries.len() < MAX_MERGED_BYTES / 2;
        self.runs.push(Run { link, entries: may_merge.then_some(entries) });
    }

    /// Ends the chain with the commit that was recovered, and its file data.
    pub fn push_recovered(&mut self, link: Link, entries: Vec<u8>, data: Vec<u8>) {
        self.runs.push(Run { link, entries: Some(entries) });
        self.parent = link.id.into();
        self.recovered = Some(data);
    }

    /// Ends the chain with a commit of the unwritten entries. Returns the objects that it has dropped.
    pub fn push_acknowledged(&mut self, link: Link) -> Vec<Arc<Object>> {
        assert_eq!(link.len, self.unwritten.len() as u64, "a commit holds all that was cut");
        let entries = std::mem::take(&mut self.unwritten);
        self.runs
            .push(Run { link, entries: (entries.len() < MAX_MERGED_BYTES).then_some(entries) });
        self.parent = link.id.into();
        self.recovered = None;
        std::mem::take(&mut self.dropped)
    }

    /// The last commit of this history.
    pub fn parent(&self) -> CommitId {
        self.parent
    }

    /// The parent's file data, unless this process wrote the parent.
    pub fn recovered_data(&self) -> Option<&[u8]> {
        self.recovered.as_deref()
    }

    pub fn links(&self) -> Vec<Link> {
        self.runs.iter().map(|run| run.link).collect()
    }

    pub fn unwritten(&self) -> &[u8] {
        &self.unwritten
    }

    pub fn dropped(&self) -> &[Arc<Object>] {
        &self.dropped
    }

    /// Takes in the records of the layer above, and drops the objects that are no longer needed.
    /// It repeats earlier runs only up to `most_bytes`. Returns the version that a commit of this
    /// will have.
    pub fn cut(&mut self, changes: &mut Changes, index: &mut Index, most_bytes: u64) -> u64 {
        let version = changes.cut(&mut self.unwritten);
        let limit = MAX_MERGED_BYTES.min(most_bytes as usize);
        for id in self.absorb(changes.own_bytes() as usize, limit) {
            index.set_in_chain(id, false);
        }
        for object in index.take_unneeded() {
            changes.record(&Record::Drop(object.id));
            self.dropped.push(object);
        }
        version
    }

    pub fn take_own_records(&mut self, changes: &mut Changes) {
        changes.take_own(&mut self.unwritten);
    }

    /// Repeats the latest runs of the journal while they are at most twice as long as what is being
    /// written, like the carries of a binary counter. The chain stays short, and no byte is written
    /// more than about fifteen times. Returns the objects that leave the chain.
    fn absorb(&mut self, coming_bytes: usize, limit: usize) -> Vec<ObjectId> {
        let mut absorbed = Vec::new();
        while let Some(Run { link, entries: Some(entries) }) = self.runs.last_mut() {
            let is_unsure = self.recovered.is_some() && CommitId::from(link.id) == self.parent;
            let writing = self.unwritten.len() + coming_bytes;
            let pays = entries.len() <= (2 * writing).max(FREE_JOURNAL_BYTES)
                && entries.len() + self.unwritten.len() <= limit;
            if !is_unsure && !pays {
                break;
            }
            entries.append(&mut self.unwritten);
            self.unwritten = std::mem::take(entries);
            absorbed.push(link.id);
            self.runs.pop();
        }
        absorbed
    }

    /// Keeps later commits from repeating any present run. Returns how many there are.
    pub fn freeze(&mut self) -> usize {
        for run in &mut self.runs {
            run.entries = None;
        }
        self.runs.len()
    }

    /// Puts a checkpoint in the place of the runs that were frozen, and returns their objects.
    pub fn replace_frozen(&mut self, count: usize, checkpoint: Vec<Link>) -> Vec<ObjectId> {
        let runs = checkpoint.into_iter().map(|link| Run { link, entries: None });
        self.runs.splice(..count, runs).map(|old| old.link.id).collect()
    }

    pub fn measure(&self, size: &mut MetadataSize) {
        let bytes = |kind| {
            self.runs.iter().filter(|run| run.link.id.kind == kind).map(|run| run.link.len).sum()
        };
        size.checkpoint = bytes(Kind::Checkpoint);
        size.journal = bytes(Kind::Commit);
        size.links = self.runs.len() as u64;
        size.unwritten = self.unwritten.len() as u64;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shares::LayoutId;

    #[test]
    fn many_small_commits_leave_a_short_chain_and_repeat_little() {
        let mut chain = Chain::empty();
        let mut written = 0;
        for serial in 1..=5000 {
            chain.unwritten.extend([0; 50]);
            chain.absorb(100, MAX_MERGED_BYTES);
            chain.unwritten.extend([0; 100]);
            let epoch = CommitId::NONE.epoch;
            let id = ObjectId {
                epoch,
                serial,
                floor: 0,
                kind: Kind::Commit,
                layout: LayoutId(0),
                salt: None,
            };
            let len = chain.unwritten.len() as u64;
            written += len.saturating_sub(FREE_JOURNAL_BYTES as u64);
            chain.push_acknowledged(Link { id, stripes: 1, offset: 0, len });
            assert!(chain.runs.len() <= 10, "{:?}", chain.links());
        }
        assert_eq!(chain.links().iter().map(|link| link.len).sum::<u64>(), 5000 * 150);
        assert!(written <= 15 * 5000 * 150, "{written}");
    }
}
