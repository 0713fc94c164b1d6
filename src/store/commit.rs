//! Commits.
//!
//! Invariants:
//! - A commit is written only after a quorum has synced every object that it refers to.
//! - It is acknowledged only when *every* node of its write set has synced it and shown no later
//!   claim. If one fails, a new commit with the same parent and a smaller write set takes its place.
//!   So a node of the write set that lacks a commit proves that it was never acknowledged.
//! - An object leaves the table at a *cut*, the instant whose state a commit holds, and its handle
//!   is kept, and with it its files, until that commit or a later one is acknowledged.
//!   Earlier states may keep it longer.
//! - Between a cut and its commit the table only gains fresh objects. Moves wait for the lock.

use std::sync::Arc;

use parking_lot::MutexGuard;

use super::format::{Link, Note, Placement, Record, Root, Stamp};
use super::state::{Mode, State};
use super::{Error, ErrorClass, Span, Store};
use crate::shares::{Buffer, Kind, Object};

/// Dirty data up to this size rides in the commit, so that a small fsync costs one file a node.
const MAX_INLINE_BYTES: u64 = 128 << 10;
/// A run of the journal this short costs nothing to repeat, as it fits in the padding of a stripe.
const FREE_JOURNAL_BYTES: usize = 2 << 10;
/// Runs of the journal are merged up to this size.
pub(super) const MAX_MERGED_BYTES: usize = 1 << 20;

pub(super) struct ChainLink {
    pub link: Link,
    /// Its entries, for as long as a later commit may repeat them and so replace it.
    pub entries: Option<Vec<u8>>,
}

pub(super) struct Committer {
    pub parent: Stamp,
    pub chain: Vec<ChainLink>,
    /// Set while the parent is one that we recovered, so that we cannot know that any node has synced
    /// it. It holds that commit's file data, in case its shares are lost before we have completed it.
    pub recovered: Option<Vec<u8>>,
    /// Entries that are cut, but in no acknowledged commit.
    pub unwritten: Vec<u8>,
    /// Objects that the last acknowledged commit still needs.
    pub doomed: Vec<Arc<Object>>,
    /// So many earlier states are kept even if they exceed their share of the space.
    pub least_earlier_states: usize,
}

pub(super) struct Cut {
    version: u64,
    next_address: u64,
    inline: Option<(Arc<Buffer>, Span, u64)>,
}

impl Committer {
    pub fn new(parent: Stamp, chain: Vec<ChainLink>, recovered: Option<Vec<u8>>) -> Self {
        Self {
            parent,
            chain,
            recovered,
            unwritten: Vec::new(),
            doomed: Vec::new(),
            least_earlier_states: 0,
        }
    }

    /// Repeats the latest runs of the journal while they are at most twice as long as what is being
    /// written, like the carries of a binary counter. The chain stays short, and no byte is written
    /// more than about fifteen times.
    fn absorb(&mut self, state: &mut State) {
        let limit = MAX_MERGED_BYTES.min(state.budget.object_bytes as usize);
        while let Some(ChainLink { link, entries: Some(entries) }) = self.chain.last_mut() {
            let is_unsure = self.recovered.is_some() && Stamp::from(link.id) == self.parent;
            let coming = self.unwritten.len() + state.changes.0.len();
            let pays = entries.len() <= (2 * coming).max(FREE_JOURNAL_BYTES)
                && entries.len() + self.unwritten.len() <= limit;
            if !is_unsure && !pays {
                break;
            }
            entries.append(&mut self.unwritten);
            self.unwritten = std::mem::take(entries);
            state.table.set_in_chain(link.id, false);
            self.chain.pop();
        }
    }

    pub fn measure(&self, state: &mut State) {
        let bytes = |kind| {
            self.chain.iter().filter(|it| it.link.id.kind == kind).map(|it| it.link.len).sum()
        };
        (state.checkpoint_bytes, state.journal_bytes) =
            (bytes(Kind::Checkpoint), bytes(Kind::Commit));
    }
}

impl Store {
    /// Returns when every earlier edit is acknowledged. Concurrent calls share a commit.
    pub fn sync(&self) -> Result<(), Error> {
        let version = self.state.lock().version;
        let attempt = || {
            let is_done = || self.state.lock().committed_version >= version;
            if is_done() {
                return Ok(());
            }
            let mut committer = self.committer.lock();
            if is_done() { Ok(()) } else { self.commit(&mut committer) }
        };
        match attempt() {
            // The nodes may be back already, and the caller is about to give up on its data.
            Err(error) if matches!(error.class(), ErrorClass::ReadOnly | ErrorClass::NoSpace) => {
                self.reconnect(true);
                attempt()
            }
            outcome => outcome,
        }
    }

    /// Commits, whether or not anything has changed.
    pub(super) fn commit(&self, committer: &mut MutexGuard<'_, Committer>) -> Result<(), Error> {
        let cut = self.cut(committer)?;
        self.commit_cut(committer, cut, |_| ())
    }

    pub(super) fn cut(&self, committer: &mut Committer) -> Result<Cut, Error> {
        let state = &mut *self.state.lock();
        state.ballot()?;
        state.seal();
        state.dirty_since = None;
        committer.unwritten.append(&mut state.journal.0);
        committer.absorb(state);
        for object in state.table.take_unneeded() {
            state.changes.push(&Record::Drop(object.id));
            committer.doomed.push(object);
        }
        let references = &state.table.references;
        state.sealed.retain(|_, sealed| {
            sealed.taken || references.counts(sealed.dirty.span.range()).next().is_some()
        });
        let small = state
            .sealed
            .values_mut()
            .next_back()
            .filter(|last| !last.taken && last.dirty.span.len <= MAX_INLINE_BYTES);
        let inline = small.map(|sealed| {
            sealed.taken = true;
            (sealed.dirty.bytes.clone(), sealed.dirty.span, sealed.dirty.payload)
        });
        if state.sealed.values().any(|sealed| !sealed.taken) {
            self.changed.notify_all();
        }
        Ok(Cut { version: state.version, next_address: state.next_address, inline })
    }

    /// `observe` sees the log's own state exactly as the commit will hold it.
    pub(super) fn commit_cut<T>(
        &self,
        committer: &mut Committer,
        cut: Cut,
        observe: impl FnOnce(&State) -> T,
    ) -> Result<T, Error> {
        let inline_start = cut.inline.as_ref().map(|(_, span, _)| span.start.0);
        let attempt = || {
            let mut state = self.state.lock();
            while state.has_buffers_below(cut.next_address, inline_start) {
                self.flush_or_wait(state, cut.next_address, inline_start)?;
                state = self.state.lock();
            }
            committer.unwritten.append(&mut state.changes.0);
            let observed = observe(&state);
            let (inline, span) =
                cut.inline.as_ref().map_or((&[][..], Span::new(0, 0)), |(bytes, span, _)| {
                    (&bytes[..span.len as usize], *span)
                });
            let root = Root {
                features: self.cluster.features().list(),
                chain: committer.chain.iter().map(|it| it.link).collect(),
                inline: span,
                journal_len: committer.unwritten.len() as u64,
                next_address: cut.next_address,
                layout: state.layouts.current,
                last_scrub: state.last_scrub,
            };
            let stripe_bytes = state.layout.stripe_bytes();
            let trailer =
                self.trailer(&mut state, &committer.doomed, committer.least_earlier_states);
            drop(state);
            let object = self.write_commit(
                committer.parent,
                &root.assemble(inline, &committer.unwritten, &trailer, stripe_bytes)?,
            )?;
            self.acknowledge(committer, &cut, object, &root)?;
            Ok(observed)
        };
        attempt().inspect_err(|_| {
            let mut state = self.state.lock();
            if let Some(sealed) = inline_start.and_then(|start| state.sealed.get_mut(&start)) {
                sealed.taken = false;
            }
            state.commit_failed = true;
            if state.version > state.committed_version {
                self.start_timer(&mut state);
            }
            self.changed.notify_all();
        })
    }

    /// Writes the commit until one attempt reaches its whole write set.
    fn write_commit(&self, parent: Stamp, data: &[u8]) -> Result<Arc<Object>, Error> {
        let layout = self.state.lock().layout.clone();
        let mut write_set = self.cluster.roster(&layout).claimed();
        loop {
            let mut state = self.state.lock();
            let (id, note) = (
                state.new_id(Kind::Commit)?,
                Note { parent, acknowledged: state.acknowledged, write_set },
            );
            drop(state);
            let object = self.account(self.cluster.write(
                &layout,
                id,
                data,
                Some(&note.encode()),
                write_set,
            ))?;
            self.note_missed(&layout, object.holders());
            if object.holders() == write_set {
                return Ok(object);
            }
            write_set = object.holders();
        }
    }

    fn acknowledge(
        &self,
        committer: &mut Committer,
        cut: &Cut,
        object: Arc<Object>,
        root: &Root,
    ) -> Result<(), Error> {
        let (id, layout) = (object.id, self.cluster.layout(root.layout)?);
        let link =
            Link { id, stripes: object.stripes, offset: root.inline.len, len: root.journal_len };
        let entries = Some(std::mem::take(&mut committer.unwritten))
            .filter(|entries| entries.len() < MAX_MERGED_BYTES);
        committer.chain.push(ChainLink { link, entries });
        (committer.parent, committer.recovered) = (id.into(), None);

        let mut state = self.state.lock();
        let mut payload = root.journal_len;
        if let Some((_, span, inline_payload)) = &cut.inline {
            state.sealed.remove(&span.start.0);
            payload += inline_payload;
            self.changed.notify_all();
        }
        // No commit can list itself, so its record waits for the next, and asks for none.
        state.install_commit(object, root, payload);
        committer.measure(&mut state);
        state.commit_failed = false;
        (state.acknowledged, state.committed_version, state.layout) =
            (id.into(), cut.version, layout);
        if matches!(state.mode, Mode::Claimed(ballot) if ballot == id.ballot) {
            state.mode = Mode::Writing(id.ballot);
        }
        self.retain(&mut state, id, &committer.doomed);
        drop(state);
        committer.doomed.clear();
        self.cluster.attention.ring();
        Ok(())
    }
}

impl State {
    pub(super) fn install_commit(&mut self, object: Arc<Object>, root: &Root, payload: u64) {
        let id = object.id;
        let placements = if root.inline.len == 0 {
            Vec::new()
        } else {
            vec![Placement { span: root.inline, offset: 0 }]
        };
        self.install(object, payload, placements);
        self.table.set_in_chain(id, true);
    }
}
