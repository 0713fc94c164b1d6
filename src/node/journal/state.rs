//! Which journal files a node has, when it gets one, and which of its blocks are free. No I/O.
//!
//! Invariants:
//! - A file is written only under the fence that it was made under, and never after an error.
//! - A record is written over only once its commit could have been deleted.
//! - One record is written at a time, and a file is not emptied meanwhile.

use std::collections::BTreeMap;
use std::sync::Weak;
use std::time::Duration;

use super::label::{JournalFile, JournalRecord, StagedAt};
use crate::node::ids::{LayoutId, ObjectId};

/// Commits belong to one burst while they pause for less than this.
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug)]
pub struct StagingPolicy {
    /// Room is set aside after so many commits in one burst. It is not worth that for fewer.
    pub burst: u32,
    pub room_bytes: u32,
}

impl Default for StagingPolicy {
    fn default() -> Self {
        Self { burst: 8, room_bytes: 2 << 20 }
    }
}

/// Leave for a node to stage a commit.
#[derive(Clone)]
pub struct StagingOffer {
    pub policy: StagingPolicy,
    /// Once this is dead, the commit may be written over without being deleted first.
    pub lease: Weak<dyn Send + Sync>,
}

/// The file that we write to.
struct OpenJournal {
    file: JournalFile,
    fence: String,
    bytes: u32,
    /// By offset: the size and the lease of each record that must stay.
    taken: BTreeMap<u32, (u32, Weak<dyn Send + Sync>)>,
    /// Where the search for room begins.
    next: u32,
}

impl OpenJournal {
    fn room_for(&self, size: u32, from: u32) -> Option<u32> {
        let mut offset = from;
        for (start, (length, _)) in &self.taken {
            if offset + size <= *start {
                break;
            }
            offset = offset.max(start + length);
        }
        (offset + size <= self.bytes).then_some(offset)
    }
}

#[derive(Default)]
enum Phase {
    #[default]
    Closed,
    /// This file is being made, or could not be.
    Asked(JournalFile),
    Open(OpenJournal),
}

/// What we know to be in a journal file.
#[derive(Default)]
struct KnownRecords {
    /// We have made the file. Records that we have given up are in it until they are written over.
    is_ours: bool,
    records: Vec<JournalRecord>,
}

#[derive(Default)]
pub struct JournalState {
    known: BTreeMap<JournalFile, KnownRecords>,
    phase: Phase,
    being_written: Option<JournalFile>,
    commits_in_burst: u32,
    last_commit_end: Duration,
}

/// Making a file.
impl JournalState {
    /// Notes a small commit, and returns how many have followed each other closely.
    pub fn count_commit(&mut self, start: Duration, end: Duration) -> u32 {
        let goes_on = start < self.last_commit_end + LONGEST_PAUSE;
        self.commits_in_burst = if goes_on { self.commits_in_burst.saturating_add(1) } else { 1 };
        self.last_commit_end = end;
        self.commits_in_burst
    }

    /// Says whether `file` is to be made, and then counts it as asked for.
    pub fn ask(&mut self, file: JournalFile, fence: &str) -> bool {
        let is_needed = match &self.phase {
            Phase::Closed => true,
            Phase::Asked(_) => false,
            Phase::Open(open) => open.fence != fence || open.file.layout != file.layout,
        };
        if is_needed {
            self.phase = Phase::Asked(file);
        }
        is_needed
    }

    /// For a file that may exist from now on, whole or not.
    pub fn add_own(&mut self, file: JournalFile) {
        self.known.entry(file).or_default().is_ours = true;
    }

    pub fn open(&mut self, file: JournalFile, fence: &str, bytes: u32) {
        let (fence, taken) = (fence.into(), BTreeMap::new());
        self.phase = Phase::Open(OpenJournal { file, fence, bytes, taken, next: 0 });
    }
}

/// Writing records.
impl JournalState {
    /// Sets room aside for a commit, if it can go into the open file. Call `end_record` then.
    pub fn begin_record(
        &mut self,
        id: ObjectId,
        size: u32,
        stage: &StagingOffer,
        fence: &str,
    ) -> Option<JournalRecord> {
        let Phase::Open(open) = &mut self.phase else { return None };
        if self.being_written.is_some() || open.fence != fence || !open.file.may_hold(id) {
            return None;
        }
        open.taken.retain(|_, (_, lease)| lease.strong_count() > 0);
        let records = &mut self.known.get_mut(&open.file)?.records;
        records.retain(|record| open.taken.contains_key(&record.at.offset));
        let offset = open.room_for(size, open.next).or_else(|| open.room_for(size, 0))?;
        let record = JournalRecord { id, at: open.file.at(offset), size };
        records.push(record);
        open.taken.insert(offset, (size, stage.lease.clone()));
        open.next = offset + size;
        self.being_written = Some(open.file);
        Some(record)
    }

    /// After an error nothing is known of what the file's cache holds.
    pub fn end_record(&mut self, has_failed: bool) {
        self.being_written = None;
        if has_failed {
            self.phase = Phase::Closed;
        }
    }

    /// Lets the commit's record be written over.
    pub fn give_up(&mut self, id: ObjectId, at: StagedAt) {
        let Some(known) = self.known.get_mut(&at.file(id)) else { return };
        let was_kept = known.records.extract_if(.., |it| (it.id, it.at) == (id, at)).count() > 0;
        if let Phase::Open(open) = &mut self.phase
            && was_kept
            && open.file == at.file(id)
        {
            open.taken.remove(&at.offset);
        }
    }
}

/// Finding and emptying files.
impl JournalState {
    /// Takes in all files that a scan has `found`. Returns the records that count, and whether any
    /// file was new to us.
    pub fn replace(
        &mut self,
        found: BTreeMap<JournalFile, Vec<JournalRecord>>,
    ) -> (Vec<JournalRecord>, bool) {
        self.known.retain(|file, _| found.contains_key(file));
        if self.open_file().is_some_and(|file| !found.contains_key(&file)) {
            self.phase = Phase::Closed;
        }
        let any_new = found.len() > self.known.len();
        let mut counted = Vec::new();
        for (file, records) in found {
            let known = self.known.entry(file).or_default();
            if !known.is_ours {
                known.records.clone_from(&records);
            }
            counted.extend(
                records.into_iter().filter(|it| !known.is_ours || known.records.contains(it)),
            );
        }
        (counted, any_new)
    }

    /// Those that it has, and the one that it was asked to make.
    pub fn files(&self) -> impl Iterator<Item = JournalFile> {
        let asked = if let Phase::Asked(file) = self.phase { Some(file) } else { None };
        self.known.keys().copied().chain(asked)
    }

    fn open_file(&self) -> Option<JournalFile> {
        if let Phase::Open(open) = &self.phase { Some(open.file) } else { None }
    }

    /// Returns the file that this has closed.
    pub fn close_unless(&mut self, goes_on: impl Fn(LayoutId) -> bool) -> Option<JournalFile> {
        let file = self.open_file();
        if file.is_some_and(|file| goes_on(file.layout)) {
            return None;
        }
        self.phase = Phase::Closed;
        file
    }

    /// The files that nothing is written to, with their records.
    pub fn idle_files(&self) -> impl Iterator<Item = (JournalFile, &[JournalRecord])> {
        let all = self.known.iter().map(|(file, known)| (*file, &known.records[..]));
        all.filter(|(file, _)| ![self.open_file(), self.being_written].contains(&Some(*file)))
    }

    pub fn forget(&mut self, file: JournalFile) {
        self.known.remove(&file);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::node::ids::{Epoch, Kind};

    fn commit(serial: u64) -> Arc<ObjectId> {
        let (epoch, layout) = (Epoch { number: 1, writer: 1 }, LayoutId(1));
        Arc::new(ObjectId { epoch, serial, floor: 0, kind: Kind::Commit, layout, salt: None })
    }

    fn opened(bytes: u32) -> (JournalState, JournalFile) {
        let (mut journal, file) = (JournalState::default(), JournalFile::of(*commit(0), 4));
        journal.add_own(file);
        journal.open(file, "fence", bytes);
        (journal, file)
    }

    fn write(
        journal: &mut JournalState,
        commit: &Arc<ObjectId>,
        size: u32,
        fence: &str,
    ) -> Option<JournalRecord> {
        let stage = StagingOffer {
            policy: StagingPolicy::default(),
            lease: Arc::<ObjectId>::downgrade(commit),
        };
        let record = journal.begin_record(**commit, size, &stage, fence);
        journal.end_record(false);
        record
    }

    #[test]
    fn only_the_records_of_dead_commits_are_written_over_and_only_under_the_same_fence() {
        let [first, second, third, fourth] = [1, 2, 3, 4].map(commit);
        let (mut journal, _) = opened(10);
        let mut write =
            |commit: &_, size, fence| Some(write(&mut journal, commit, size, fence)?.at.offset);
        assert_eq!(write(&first, 4, "fence"), Some(0));
        assert_eq!(write(&second, 4, "fence"), Some(4));
        assert_eq!(write(&third, 4, "fence"), None);
        drop(first);
        assert_eq!(write(&third, 6, "fence"), None);
        assert_eq!(write(&third, 4, "fence"), Some(0));
        assert_eq!(write(&fourth, 2, "another"), None);
        assert_eq!(write(&fourth, 2, "fence"), Some(8));
    }

    #[test]
    fn a_late_deletion_spares_the_record_that_has_taken_its_place() {
        let [first, second, third] = [1, 2, 3].map(commit);
        let (mut journal, _) = opened(4);
        let dead = write(&mut journal, &first, 4, "fence").unwrap();
        drop(first);
        assert_eq!(write(&mut journal, &second, 4, "fence").unwrap().at, dead.at);
        journal.give_up(dead.id, dead.at);
        assert_eq!(write(&mut journal, &third, 4, "fence"), None);
    }

    #[test]
    fn a_scan_neither_revives_a_deleted_record_nor_loses_one_that_was_written_meanwhile() {
        let commits = [1, 2, 3].map(commit);
        let (mut journal, file) = opened(12);
        let [deleted, kept, later] =
            commits.each_ref().map(|it| write(&mut journal, it, 4, "fence").unwrap());
        journal.give_up(deleted.id, deleted.at);
        assert_eq!(journal.replace([(file, vec![deleted, kept])].into()), (vec![kept], false));
        assert_eq!(journal.idle_files().count(), 0);
        assert_eq!(journal.close_unless(|_| false), Some(file));
        assert_eq!(journal.idle_files().collect::<Vec<_>>(), [(file, &[kept, later][..])]);
    }

    #[test]
    fn commits_that_pause_make_no_burst() {
        let mut journal = JournalState::default();
        let mut commit_at = |time: Duration| journal.count_commit(time, time);
        assert!((0..20).all(|count| commit_at(count * 2 * LONGEST_PAUSE) == 1));
        let start = Duration::from_secs(100);
        assert!((0..20).all(|count| commit_at(start + count * LONGEST_PAUSE / 2) == count + 1));
    }
}
