//! Commits.
//!
//! Invariants:
//! - A commit is written only after a quorum has synced every object that it refers to.
//! - It is acknowledged only when *every* node of its write set has synced it and shown no later
//!   fence. If one fails, a new commit with the same parent and a smaller write set takes its place.
//!   So a node of the write set that lacks a commit proves that it was never acknowledged.
//! - An object leaves the index at a *cut*, the instant whose state a commit holds, and its handle
//!   is kept, and with it its files, until that commit or a later one is acknowledged.
//!   Earlier states may keep it longer.
//! - Between a cut and its commit the index only gains fresh objects. Moves wait for the lock.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::chain::Chain;
use super::retention;
use crate::base::{LockRank, Ranked, RankedGuard};
use crate::shares::{self, Kind, Layout, Object};
use crate::store::buffer::dirty::Sealed;
use crate::store::buffer::flush;
use crate::store::error::Error;
use crate::store::format::{Note, Root};
use crate::store::index::span::Span;
use crate::store::log::Log;
use crate::store::space::reserve::MAX_INLINE_BYTES;
use crate::store::state::State;

pub struct Committer {
    log: Arc<Log>,
    chain: Ranked<Mutex<Chain>>,
}

/// The right to commit. While it is held, no other commit is cut or written.
pub struct CommitLock<'a> {
    log: &'a Log,
    pub(super) chain: RankedGuard<MutexGuard<'a, Chain>>,
}

pub struct Cut {
    version: u64,
    next_address: u64,
    /// The data that rides in the commit.
    inline: Option<Sealed>,
}

impl Committer {
    pub fn new(log: Arc<Log>, chain: Chain) -> Self {
        Self { log, chain: Ranked::new(LockRank::Commit, Mutex::new(chain)) }
    }

    pub fn lock(&self) -> CommitLock<'_> {
        CommitLock { log: &self.log, chain: self.chain.lock() }
    }

    /// Returns when a commit has this version. Concurrent calls share one.
    pub fn commit_up_to(&self, version: u64) -> Result<(), Error> {
        let is_done = || self.log.lock().changes.is_committed(version);
        if is_done() {
            return Ok(());
        }
        let mut lock = self.lock();
        if is_done() { Ok(()) } else { lock.commit() }
    }
}

impl CommitLock<'_> {
    pub fn chain(&self) -> &Chain {
        &self.chain
    }

    /// Commits, whether or not anything has changed.
    pub fn commit(&mut self) -> Result<(), Error> {
        let state = self.log.lock();
        // During a hold the files of failed attempts stay, and must not use up the reserve.
        let is_short = || state.budget.free().working < state.reserve().minimum();
        if state.changes.has_failed && self.log.cluster.is_on_hold() && is_short() {
            return Err(shares::Error::NoSpace.into());
        }
        drop(state);
        let cut = self.cut()?;
        self.commit_cut(cut, |_| ())
    }

    pub(super) fn cut(&mut self) -> Result<Cut, Error> {
        let state = &mut *self.log.lock();
        let most_bytes =
            state.metadata_bytes().min(state.reserve().repeat_bytes(state.budget.free()));
        let State { buffer, index, changes, authority, metadata, .. } = state;
        authority.epoch()?;
        buffer.seal();
        let version = self.chain.cut(changes, index, most_bytes);
        metadata.unwritten = self.chain.unwritten().len() as u64;
        buffer.drop_dead(|span| index.any_live(span));
        let inline = buffer.take_last(MAX_INLINE_BYTES);
        if buffer.any_untaken() {
            self.log.announce_change();
        }
        Ok(Cut { version, next_address: buffer.next_address(), inline })
    }

    /// `observe` sees the log's own state exactly as the commit will hold it.
    pub(super) fn commit_cut<T>(
        &mut self,
        cut: Cut,
        observe: impl FnOnce(&State) -> T,
    ) -> Result<T, Error> {
        let outcome = self.try_commit(&cut, observe);
        if outcome.is_err() {
            let mut state = self.log.lock();
            if let Some(inline) = &cut.inline {
                state.buffer.put_back(inline);
            }
            state.changes.has_failed = true;
            if !state.changes.all_committed() {
                self.log.start_timer(&mut state);
            }
            self.log.announce_change();
        }
        outcome
    }

    fn try_commit<T>(&mut self, cut: &Cut, observe: impl FnOnce(&State) -> T) -> Result<T, Error> {
        let log = self.log;
        let inline = cut.inline.as_ref().map(|sealed| sealed.span);
        let mut state = log.lock();
        while state.buffer.any_below(cut.next_address, inline) {
            flush::store_or_wait(log, state, cut.next_address, inline)?;
            state = log.lock();
        }
        self.chain.take_own_records(&mut state.changes);
        state.metadata.unwritten = self.chain.unwritten().len() as u64;
        let observed = observe(&state);
        let keyring = log.cluster.keyring();
        let root = Root {
            features: keyring.features.list(keyring.live.iter().map(|layout| &layout.design)),
            chain: self.chain.links(),
            inline: inline.unwrap_or(Span::new(0, 0)),
            journal_len: self.chain.unwritten().len() as u64,
            next_address: cut.next_address,
            layout: state.layouts.current(),
            last_scrub: state.changes.last_scrub(),
        };
        let trailer = retention::trailer(log, &mut state, self.chain.dropped());
        let layout = state.layouts.writing().clone();
        drop(state);

        let file_data = cut.inline.as_ref().map_or(&[][..], Sealed::data);
        let data =
            root.assemble(file_data, self.chain.unwritten(), &trailer, layout.stripe_bytes())?;
        let object = self.write(&layout, &data)?;
        self.acknowledge(cut, object, &root)?;
        Ok(observed)
    }

    /// Writes the commit until one attempt reaches its whole write set.
    fn write(&self, layout: &Layout, data: &[u8]) -> Result<Arc<Object>, Error> {
        let mut write_set = self.log.cluster.node_map(layout).write_set();
        loop {
            let mut state = self.log.lock();
            let id = state.new_id(Kind::Commit, &*self.log.env.entropy)?;
            let acknowledged = state.authority.acknowledged();
            drop(state);
            let note = Note { parent: self.chain.parent(), acknowledged, write_set }.encode();
            let object = flush::put_object(self.log, layout, id, data, Some(&note), write_set)?;
            if object.holders() == write_set {
                return Ok(object);
            }
            assert!(object.holders().len() < write_set.len(), "each attempt has fewer nodes");
            write_set = object.holders();
        }
    }

    fn acknowledge(&mut self, cut: &Cut, object: Arc<Object>, root: &Root) -> Result<(), Error> {
        let id = object.id;
        let layout = self.log.cluster.layout(root.layout)?;
        let dropped = self.chain.push_acknowledged(root.link(&object));

        let mut state = self.log.lock();
        let mut payload = root.journal_len;
        if let Some(inline) = &cut.inline {
            state.buffer.remove(inline);
            payload += inline.payload;
            self.log.announce_change();
        }
        // No commit can list itself, so its record waits for the next, and asks for none.
        state.install_commit(object, root, payload);
        self.chain.measure(&mut state.metadata);
        state.changes.acknowledge(cut.version);
        state.budget.is_exhausted = false;
        state.authority.acknowledge(id.into());
        state.layouts.announced(layout);
        if root.layout != id.layout {
            retention::keep_announcement(&self.log.cluster, &mut state, id);
        }
        state.earlier.acknowledge(id.serial, retention::keep(&self.log.cluster, &dropped));
        drop(state);
        drop(dropped);
        self.log.cluster.wakeup.ring();
        Ok(())
    }
}
