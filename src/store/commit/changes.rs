//! What has changed since the last commit, and since when. No I/O.

use std::time::Duration;

use crate::store::format::{Bookmark, Journal, Record};

#[derive(Default)]
pub struct Changes {
    /// Records of the layer above since the last commit's cut.
    upper: Journal,
    /// The log's own records that no commit has taken yet.
    own: Journal,
    /// When the last whole scrub ended. It rides along with any commit, and asks for none.
    last_scrub: Option<u64>,
    /// It rides along too.
    pub bookmark: Option<Bookmark>,
    /// Counts changes that want a commit.
    version: u64,
    committed_version: u64,
    /// The version that the last edit made. Later ones are the work of upkeep.
    edited_version: u64,
    /// Before the first edit, when the volume was opened.
    pub last_edit: Duration,
    /// When the first change after the last cut was made. The timer of commits runs from then.
    pub dirty_since: Option<Duration>,
    /// The nodes may hold part of a commit that is newer than the acknowledged one. Were the nodes
    /// that lack it lost, nothing would show that it failed, so another must follow it.
    pub has_failed: bool,
}

impl Changes {
    pub fn new(last_scrub: Option<u64>, bookmark: Option<Bookmark>) -> Self {
        Self { last_scrub, bookmark, ..Self::default() }
    }

    pub fn record(&mut self, record: &Record) {
        self.own.push(record);
    }

    pub fn record_upper(&mut self, record: &[u8]) {
        self.upper.push_upper(record);
    }

    pub fn own_bytes(&self) -> u64 {
        self.own.len()
    }

    pub fn upper_bytes(&self) -> u64 {
        self.upper.len()
    }

    /// Moves the records of the layer above to `entries`, and returns the version that they reach.
    pub fn cut(&mut self, entries: &mut Vec<u8>) -> u64 {
        entries.append(&mut self.upper.0);
        self.dirty_since = None;
        self.version
    }

    /// Moves the log's own records to `entries`.
    pub fn take_own(&mut self, entries: &mut Vec<u8>) {
        entries.append(&mut self.own.0);
    }

    /// The log's own records, and then the others.
    #[cfg(any(test, feature = "internals"))]
    pub fn entries(&self) -> Vec<u8> {
        [&self.own.0[..], &self.upper.0].concat()
    }

    pub fn last_scrub(&self) -> Option<u64> {
        self.last_scrub
    }

    pub fn set_last_scrub(&mut self, seconds: u64) {
        self.last_scrub = Some(seconds);
        self.bookmark = None;
    }

    /// Counts one more change that wants a commit.
    pub fn count(&mut self) {
        self.version += 1;
    }

    /// Notes that the change which was counted last was an edit, and no work of upkeep.
    pub fn note_edit(&mut self, now: Duration) {
        self.edited_version = self.version;
        self.last_edit = now;
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn is_committed(&self, version: u64) -> bool {
        self.committed_version >= version
    }

    pub fn all_committed(&self) -> bool {
        self.is_committed(self.version)
    }

    pub fn edits_committed(&self) -> bool {
        self.is_committed(self.edited_version)
    }

    pub fn acknowledge(&mut self, version: u64) {
        assert!(version >= self.committed_version, "commits are acknowledged in order");
        self.committed_version = version;
        self.has_failed = false;
    }
}
