//! The layouts that the volume has, is leaving, and has had. No I/O.

use std::sync::Arc;

use crate::shares::{Layout, LayoutId, NodeId};
use crate::store::format::{LayoutRecord, Retired};

/// A node that has missed more layouts than this has to be emptied and rebuilt.
const REMEMBERED_LAYOUTS: usize = 256;

pub struct Layouts {
    record: LayoutRecord,
    writing: Arc<Layout>,
}

impl Layouts {
    pub fn new(record: LayoutRecord, writing: Arc<Layout>) -> Self {
        Self { record, writing }
    }

    /// As the journal holds them.
    pub fn record(&self) -> &LayoutRecord {
        &self.record
    }

    pub fn current(&self) -> LayoutId {
        self.record.current
    }

    /// The layout of new objects. It follows the current one once a commit has announced that.
    pub fn writing(&self) -> &Arc<Layout> {
        &self.writing
    }

    /// The layout that data is being moved out of.
    pub fn leaving(&self) -> Option<LayoutId> {
        self.record.leaving.as_ref().map(|(descriptor, _)| descriptor.id)
    }

    /// Makes `new` the current layout, for the next commit to announce.
    pub fn begin_leaving(&mut self, new: &Layout) {
        assert!(self.record.leaving.is_none(), "one reshape ends before the next begins");
        self.record.current = new.id();
        self.record.fingerprint = new.key.fingerprint();
        self.record.leaving = Some((self.writing.descriptor.clone(), self.writing.key.clone()));
    }

    /// For when a commit that names this layout as the current one is acknowledged.
    pub fn announced(&mut self, layout: Arc<Layout>) {
        self.writing = layout;
    }

    /// Retires the layout that was being left, and says whether there was one.
    pub fn finish_leaving(&mut self) -> bool {
        let Some((descriptor, key)) = self.record.leaving.take() else { return false };
        assert_ne!(descriptor.id, self.writing.id(), "no object is written in a retired layout");
        let surplus = self.record.retired.len().saturating_sub(REMEMBERED_LAYOUTS - 1);
        self.record.retired.drain(..surplus);
        self.record.retired.push(Retired { id: descriptor.id, key, unpurged: descriptor.nodes });
        true
    }

    /// Retires a layout that this history never used, so that a sweep removes its files.
    pub fn abandon(&mut self, layout: &Layout) {
        let unpurged = layout.nodes().to_vec();
        self.record.retired.push(Retired { id: layout.id(), key: layout.key.clone(), unpurged });
    }

    /// Notes that the node is rid of each retired layout of which it `has_traces` no longer. Says
    /// whether that is news.
    pub fn note_purged(&mut self, node: NodeId, has_traces: impl Fn(LayoutId) -> bool) -> bool {
        let mut is_news = false;
        for retired in &mut self.record.retired {
            if retired.unpurged.contains(&node) && !has_traces(retired.id) {
                retired.unpurged.retain(|other| *other != node);
                is_news = true;
            }
        }
        is_news
    }
}
