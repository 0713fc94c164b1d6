//! When a node gets a journal file, and which of its blocks are free. No I/O.
//!
//! Invariants:
//! - A file is written only under the fence that it was made under. So it is never written again
//!   after an error, which costs the fence.
//! - A record is written over only once its commit could have been deleted.
//! - One record is written at a time, and a file is not emptied meanwhile.

use std::collections::BTreeMap;
use std::sync::Weak;
use std::time::Duration;

use super::files::Place;
use crate::shares::format::ids::ObjectId;
use crate::shares::format::label::Record;
use crate::shares::format::names::{Fence, JournalFile};
use crate::shares::object::Object;

/// Commits belong to one burst while they pause for less than this.
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug)]
pub struct JournalPolicy {
    /// A file is made after so many commits in one burst. It is not worth its zeros for fewer.
    pub burst: u32,
    pub file_bytes: u32,
}

impl Default for JournalPolicy {
    fn default() -> Self {
        Self { burst: 8, file_bytes: 2 << 20 }
    }
}

/// Counts the commits that follow each other closely.
#[derive(Default)]
pub struct Burst {
    pub policy: Option<JournalPolicy>,
    commits: u32,
    last_end: Duration,
}

impl Burst {
    /// Returns the size of the journal files that nodes should have by now, if any.
    pub fn note_commit(&mut self, start: Duration, end: Duration) -> Option<u32> {
        let goes_on = start < self.last_end + LONGEST_PAUSE;
        self.commits = if goes_on { self.commits.saturating_add(1) } else { 1 };
        self.last_end = end;
        self.policy.filter(|policy| self.commits >= policy.burst).map(|policy| policy.file_bytes)
    }

    pub fn end(&mut self) {
        self.commits = 0;
    }
}

struct Occupant {
    record: Record,
    handle: Weak<Object>,
}

struct Open {
    file: JournalFile,
    fence: Fence,
    bytes: u32,
    /// By offset.
    occupants: BTreeMap<u32, Occupant>,
    /// Where the search for room begins.
    next: u32,
}

impl Open {
    fn room_for(&self, size: u32, from: u32) -> Option<u32> {
        let end = |occupant: &Occupant| occupant.record.offset + occupant.record.size;
        let mut offset = from;
        for (start, occupant) in &self.occupants {
            if offset + size <= *start {
                break;
            }
            offset = offset.max(end(occupant));
        }
        (offset + size <= self.bytes).then_some(offset)
    }
}

#[derive(Default)]
enum Phase {
    #[default]
    Closed,
    /// A file is being made, or could not be.
    Asked,
    Open(Open),
}

/// The journal file that we write to on one node.
#[derive(Default)]
pub struct Journal {
    phase: Phase,
    being_written: Option<JournalFile>,
}

pub fn place_of(file: JournalFile, record: Record) -> Place {
    Place::Record { journal: file.copy, offset: record.offset }
}

impl Journal {
    /// Says whether a file is to be made for commits like this one, and then counts it as asked for.
    pub fn ask(&mut self, commit: ObjectId, fence: Fence) -> bool {
        let is_needed = match &self.phase {
            Phase::Closed => true,
            Phase::Asked => false,
            Phase::Open(open) => open.fence != fence || !open.file.may_hold(commit),
        };
        if is_needed {
            self.phase = Phase::Asked;
        }
        is_needed
    }

    pub fn open(&mut self, file: JournalFile, fence: Fence, bytes: u32) {
        self.phase = Phase::Open(Open { file, fence, bytes, occupants: BTreeMap::new(), next: 0 });
    }

    pub fn is_closed(&self) -> bool {
        matches!(self.phase, Phase::Closed)
    }

    pub fn open_file(&self) -> Option<JournalFile> {
        match &self.phase {
            Phase::Open(open) => Some(open.file),
            Phase::Closed | Phase::Asked => None,
        }
    }

    /// Returns the file that was open.
    pub fn close(&mut self) -> Option<JournalFile> {
        let file = self.open_file();
        self.phase = Phase::Closed;
        file
    }

    pub fn is_being_written(&self, file: JournalFile) -> bool {
        self.being_written == Some(file)
    }

    /// Whether the open file has a record of this commit that has not been given up.
    pub fn keeps(&self, id: ObjectId) -> bool {
        matches!(&self.phase, Phase::Open(open) if open.occupants.values().any(|it| it.record.id == id))
    }

    /// Lets the commit's record be written over.
    pub fn give_up(&mut self, id: ObjectId) {
        if let Phase::Open(open) = &mut self.phase {
            open.occupants.retain(|_, occupant| occupant.record.id != id);
        }
    }

    /// Gives up the records of commits that have no handle any more, and returns them.
    pub fn take_dead(&mut self) -> Vec<(ObjectId, Place)> {
        let Phase::Open(Open { file, occupants, .. }) = &mut self.phase else { return Vec::new() };
        let dead = occupants.extract_if(.., |_, occupant| occupant.handle.strong_count() == 0);
        dead.map(|(_, it)| (it.record.id, place_of(*file, it.record))).collect()
    }

    /// Sets room aside for a commit, if it can go into the open file. Call `end_record` then.
    pub fn begin_record(
        &mut self,
        (id, handle): (ObjectId, &Weak<Object>),
        size: u32,
        fence: Fence,
    ) -> Option<(JournalFile, Record)> {
        let Phase::Open(open) = &mut self.phase else { return None };
        if self.being_written.is_some() || open.fence != fence || !open.file.may_hold(id) {
            return None;
        }
        let offset = open.room_for(size, open.next).or_else(|| open.room_for(size, 0))?;
        let record = Record { id, offset, size };
        open.occupants.insert(offset, Occupant { record, handle: handle.clone() });
        open.next = offset + size;
        self.being_written = Some(open.file);
        Some((open.file, record))
    }

    pub fn end_record(&mut self) {
        self.being_written = None;
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::shares::format::ids::{Epoch, Kind, LayoutId};
    use crate::shares::object::Handles;

    const EPOCH: Epoch = Epoch { number: 1, writer: 1 };
    const FENCE: Fence = Fence { epoch: EPOCH, copy: 0, tag: [0; 16] };

    fn commit(serial: u64) -> Arc<Object> {
        let layout = LayoutId(1);
        let id =
            ObjectId { epoch: EPOCH, serial, floor: 0, kind: Kind::Commit, layout, salt: None };
        Handles::default().get(id, 1)
    }

    fn write(journal: &mut Journal, commit: &Arc<Object>, size: u32, fence: Fence) -> Option<u32> {
        journal.take_dead();
        let begun = journal.begin_record((commit.id, &Arc::downgrade(commit)), size, fence);
        journal.end_record();
        begun.map(|(_, record)| record.offset)
    }

    #[test]
    fn only_the_records_of_dead_commits_are_written_over_and_only_under_the_same_fence() {
        let [first, second, third, fourth] = [1, 2, 3, 4].map(commit);
        let mut journal = Journal::default();
        journal.open(JournalFile::of(first.id, 4), FENCE, 10);
        assert_eq!(write(&mut journal, &first, 4, FENCE), Some(0));
        assert_eq!(write(&mut journal, &second, 4, FENCE), Some(4));
        assert_eq!(write(&mut journal, &third, 4, FENCE), None);
        drop(first);
        assert_eq!(write(&mut journal, &third, 6, FENCE), None);
        assert_eq!(write(&mut journal, &third, 4, FENCE), Some(0));
        assert_eq!(write(&mut journal, &fourth, 2, Fence { copy: 4, ..FENCE }), None);
        assert_eq!(write(&mut journal, &fourth, 2, FENCE), Some(8));
    }

    #[test]
    fn commits_that_pause_get_no_file() {
        let mut burst = Burst { policy: Some(JournalPolicy::default()), ..Burst::default() };
        let mut commit_at = |time: Duration| burst.note_commit(time, time).is_some();
        assert!(!(0..20).any(|count| commit_at(count * 2 * LONGEST_PAUSE)));
        let start = Duration::from_secs(100);
        assert_eq!((0..20).position(|count| commit_at(start + count * LONGEST_PAUSE / 2)), Some(7));
    }
}
