//! One given directory, and what we last learnt of it.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::header::{Header, Unreadable};
use super::names::{self, Claim, Copy};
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

#[derive(Default)]
pub struct MemberState {
    /// Who it proved to be when last surveyed. Without a proof it is absent.
    pub id: Option<NodeId>,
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
    pub(super) headers: Vec<HeaderFile>,
    /// The names of the headers that this process has written and synced.
    pub(super) own_headers: Vec<String>,
    /// The genuine ones only.
    pub(super) claims: Vec<Claim>,
    pub(super) folders: Vec<String>,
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
    pub genuine: bool,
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

    /// Whether its header is also known to be synced. A header is only ever written while a bad one
    /// lies beside it, and that one is removed after the sync.
    pub(super) fn has_lasting_header(&self, layout: LayoutId) -> bool {
        let files = || self.headers.iter().filter(|file| file.layout == layout);
        self.has_header(layout)
            && (files().all(|file| file.genuine) || files().any(|file| self.is_own(file)))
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
        self.headers.iter().find_map(|file| Some(file.content.as_ref().ok()?.node()))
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
        let copies = self.files.entry(id).or_default();
        copies.retain(|other| other.copy != copy);
        copies.insert(0, FileCopy { copy, size, added: self.additions });
        let folder = names::object_folder(id);
        if !self.folders.contains(&folder) {
            self.folders.push(folder);
        }
    }

    pub(super) fn forget_file(&mut self, id: ObjectId, copy: Copy) {
        if let Some(copies) = self.files.get_mut(&id) {
            copies.retain(|other| other.copy != copy);
            if copies.is_empty() {
                self.files.remove(&id);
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
