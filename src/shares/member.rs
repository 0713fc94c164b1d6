//! One given directory, and what we last learnt of it.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::header::{Header, Unreadable};
use super::names::{self, Claim, Copy};
use super::pace::Pace;
use super::{Ballot, LayoutId, NodeId, ObjectId, PATIENCE};
use crate::node::{Capacity, Node, Work, is_full};
use crate::text;

pub struct Member {
    pub node: Node,
    state: Mutex<MemberState>,
}

/// Whether a member takes our writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Writes {
    #[default]
    Unclaimed,
    /// It holds our claim, and is in the write set.
    Claimed(Claim),
    Full,
    Failing,
    TimedOut,
    /// It holds another history, which we must not touch.
    Forked,
}

/// What a member's identity rests on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Proof {
    /// What others may have too: a header under a retired key, or a name that any listing shows.
    #[default]
    Weak,
    /// The tag of a header or a share, under a live key.
    Live,
}

#[derive(Default)]
pub struct MemberState {
    /// Who it proved to be when last surveyed. Without a proof it is absent.
    pub id: Option<NodeId>,
    pub(super) proof: Proof,
    /// A person has said that this directory is that node.
    pub vouched_for: Option<NodeId>,
    /// Another directory has become this node. This one is still read, but never written to.
    pub replaced: bool,
    /// Who it last proved to be, kept while it is absent.
    pub last_id: Option<NodeId>,
    pub writes: Writes,
    /// Why the directory could not be listed.
    pub problem: Option<String>,
    pub capacity: Option<Capacity>,
    /// Something was not where the catalogue said, so a survey is due.
    pub suspect: bool,
    /// Another writer's claim appeared beside ours.
    pub overtaken: bool,
    /// It may hold files that nothing needs: ones that a survey found, or that it missed deleting.
    pub(super) unswept: bool,
    /// It has no proof of who it is, but a header of this volume, and this is its newest object
    /// in that header's layout.
    pub unproven: Option<ObjectId>,
    /// We made it a node, so no name of an object has been used in it.
    pub(super) blank: bool,
    pub(super) slow_until: Duration,
    pub(super) pace: Pace,
    /// The size of the files that are on their way to it.
    pub(super) uploading_bytes: u64,
    /// A probe is under way, or has failed since the last survey.
    pub(super) probing: bool,
    /// Objects that it stored as this node after the writer had given up waiting.
    pub late_uploads: Vec<(NodeId, ObjectId)>,
    pub(super) headers: Vec<HeaderFile>,
    /// The names of the headers that this process has written and synced.
    pub(super) own_headers: Vec<String>,
    /// The genuine ones only.
    pub(super) claims: BTreeSet<Claim>,
    /// The folders of objects, and how many of `files` lie in each.
    pub(super) folders: BTreeMap<String, usize>,
    pub(super) files: BTreeMap<ObjectId, Vec<FileCopy>>,
    /// Counts the files that we added, so that a listing that began earlier does not undo them.
    pub(super) additions: u64,
}

#[derive(Clone)]
pub(super) struct HeaderFile {
    pub name: String,
    /// These two are what the name says.
    pub layout: LayoutId,
    pub node: NodeId,
    pub content: Result<Header, Unreadable>,
    /// What it probably held, if its checksum is wrong.
    pub guess: Option<Header>,
    pub genuine: bool,
}

impl HeaderFile {
    pub fn content_or_guess(&self) -> Option<&Header> {
        self.content.as_ref().ok().or(self.guess.as_ref())
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct FileCopy {
    pub copy: Copy,
    pub size: u64,
    pub added: u64,
}

impl MemberState {
    pub fn is_claimed(&self) -> bool {
        matches!(self.writes, Writes::Claimed(_))
    }

    pub fn has_header(&self, layout: LayoutId) -> bool {
        self.headers.iter().any(|header| header.genuine && header.layout == layout)
    }

    pub(super) fn is_own(&self, file: &HeaderFile) -> bool {
        file.genuine && self.own_headers.contains(&file.name)
    }

    pub fn has_any_header(&self) -> bool {
        !self.headers.is_empty()
    }

    /// Whether it has a file by the name of this layout's header, genuine or not.
    pub fn names_header(&self, layout: LayoutId) -> bool {
        self.headers.iter().any(|header| header.layout == layout)
    }

    /// The node that its headers say it is, which nothing has proved.
    pub fn alleged_id(&self) -> Option<NodeId> {
        self.headers.iter().find_map(|file| Some(file.content_or_guess()?.node()))
    }

    /// Whether anything of this layout is left here.
    pub fn has_traces_of(&self, layout: LayoutId) -> bool {
        self.names_header(layout) || self.objects().any(|id| id.layout == layout)
    }

    pub fn objects(&self) -> impl DoubleEndedIterator<Item = ObjectId> {
        self.files.keys().copied()
    }

    pub fn holds(&self, id: ObjectId) -> bool {
        self.files.contains_key(&id)
    }

    /// The size of its files of an object.
    pub fn stored_bytes(&self, id: ObjectId) -> u64 {
        self.copies(id).iter().fold(0, |sum, file| sum.saturating_add(file.size))
    }

    pub fn ballots(&self) -> impl Iterator<Item = Ballot> {
        self.claims.iter().map(|claim| claim.ballot)
    }

    /// The names that must exist for us to change anything: a header, and our claim.
    pub(super) fn guards(&self) -> Option<Vec<String>> {
        let Writes::Claimed(claim) = self.writes else { return None };
        Some(vec![self.best_header()?, claim.name()])
    }

    pub(super) fn best_header(&self) -> Option<String> {
        let generation =
            |file: &HeaderFile| Some(file.content.as_ref().ok()?.body.descriptor.generation);
        self.headers
            .iter()
            .max_by_key(|file| (file.genuine, generation(file), self.is_own(file)))
            .map(|file| file.name.clone())
    }

    pub(super) fn copies(&self, id: ObjectId) -> &[FileCopy] {
        self.files.get(&id).map_or(&[], Vec::as_slice)
    }

    pub(super) fn add_file(&mut self, id: ObjectId, copy: Copy, size: u64) {
        self.additions += 1;
        if !self.holds(id) {
            *self.folders.entry(names::object_folder(id)).or_default() += 1;
        }
        let copies = self.files.entry(id).or_default();
        copies.retain(|other| other.copy != copy);
        copies.insert(0, FileCopy { copy, size, added: self.additions });
    }

    pub(super) fn forget_file(&mut self, id: ObjectId, copy: Copy) {
        if let Some(copies) = self.files.get_mut(&id) {
            copies.retain(|other| other.copy != copy);
            if copies.is_empty() {
                self.files.remove(&id);
                if let Some(count) = self.folders.get_mut(&names::object_folder(id)) {
                    *count = count.saturating_sub(1);
                }
            }
        }
    }
}

impl Member {
    pub(super) fn new(node: Node) -> Arc<Self> {
        Arc::new(Self { node, state: Mutex::default() })
    }

    pub fn state(&self) -> MutexGuard<'_, MemberState> {
        self.state.lock()
    }

    pub fn id(&self) -> Option<NodeId> {
        self.state().id
    }

    /// Of two copies of a node, the one with the higher rank takes the writes.
    pub fn rank(&self) -> impl Ord + use<> {
        let state = self.state();
        let newest = state.objects().next_back();
        (state.is_claimed(), !state.replaced, state.proof, state.has_any_header(), newest)
    }

    /// Its path, fit for printing.
    pub fn name(&self) -> String {
        text::path(self.node.path())
    }

    pub fn is_unresponsive(&self) -> bool {
        self.is_stalled(Work::Survey) || self.is_still_writing()
    }

    pub(super) fn is_stalled(&self, work: Work) -> bool {
        self.node.stalled_for(work).is_some_and(|time| time >= PATIENCE)
    }

    /// A write that we gave up on has not returned yet.
    pub fn is_still_writing(&self) -> bool {
        self.state().writes == Writes::TimedOut && self.node.stalled_for(Work::Write).is_some()
    }

    /// Takes it out of the write set after a change failed. A survey then finds out why.
    pub(super) fn change_failed(&self, error: &io::Error) {
        let writes = match error.kind() {
            _ if is_full(error) => Writes::Full,
            io::ErrorKind::NotFound => Writes::Unclaimed,
            io::ErrorKind::TimedOut => Writes::TimedOut,
            _ => Writes::Failing,
        };
        let mut state = self.state();
        if state.is_claimed() {
            log::warn!("writing goes on without {}: {error}", self.name());
        }
        if state.writes != Writes::Forked {
            (state.writes, state.suspect) = (writes, true);
        }
    }

    pub(super) fn measure_capacity(&self) {
        if let Ok(capacity) = self.node.backend().capacity() {
            self.state().capacity = Some(capacity);
        }
    }

    /// Brings the free space up to date after a write, which stored so many bytes if it succeeded.
    /// Asking costs as much as a small write, and is not worth it while there is plenty.
    pub(super) fn account_for(&self, stored: Option<u64>) {
        const SMALL_BYTES: u64 = 64 << 10;
        const PLENTY_BYTES: u64 = 256 << 20;
        let mut state = self.state();
        match (stored, &mut state.capacity) {
            (Some(bytes @ ..SMALL_BYTES), Some(known)) if known.free_bytes > PLENTY_BYTES => {
                known.free_bytes -= bytes;
            }
            _ => {
                drop(state);
                self.measure_capacity();
            }
        }
    }

    /// Queues `job` on its node, and hands the result to `then`.
    pub(super) fn submit<T>(
        self: &Arc<Self>,
        work: Work,
        job: impl FnOnce(&Member) -> T + Send + 'static,
        then: impl FnOnce(T) + Send + 'static,
    ) {
        let member = self.clone();
        self.node.submit(work, move || job(&member), then);
    }
}
