//! Moving the volume to a new layout. A refresh is a move to the same code and nodes.
//!
//! 1. The new layout's headers are written. A crash here leaves litter that the next sweep removes.
//! 2. A commit in the *old* layout announces the new one. Whoever recovers in the old layout thus
//!    learns that it must find the new, and every later object is in the new.
//! 3. A checkpoint and the cleaner's machinery move everything, object by object.
//! 4. A commit retires the old layout, and only then do its headers go.

use std::sync::Arc;

use super::clean::one_batch;
use super::edit::writable;
use super::format::Retired;
use super::history::members_where;
use super::space::{Moving, disks};
use super::{Error, NodeId, Progress, Site, Store};
use crate::code::Code;
use crate::shares::{self, Descriptor, Keyring, Layout, LayoutId, Member, PATIENCE, Recruits};

/// A node that has missed more layouts than this has to be emptied and rebuilt.
const REMEMBERED_LAYOUTS: usize = 256;

/// A new layout. `code.n()` must be the number of nodes that results.
pub struct Reshape {
    pub code: Code,
    pub add: Vec<Site>,
    pub remove: Vec<NodeId>,
}

impl Store {
    /// Checks directories and space, changing nothing.
    pub fn check_reshape(&self, reshape: &Reshape) -> Result<(), Error> {
        self.plan_reshape(reshape).map(drop)
    }

    /// The nodes that stay, and the directories that are to join them.
    fn plan_reshape(&self, reshape: &Reshape) -> Result<(Vec<NodeId>, Recruits), Error> {
        self.refuse_on_hold()?;
        self.cluster.survey(&self.cluster.members(), PATIENCE);
        let image_bytes = self.source.image_bytes();
        let state = self.state.lock();
        if state.layouts.leaving.is_some() {
            return Err(Error::Reshaping);
        }
        let (old, bytes) = (state.layout.clone(), state.table.live() + state.dirty_bytes());
        drop(state);
        let staying: Vec<NodeId> =
            old.nodes().iter().copied().filter(|node| !reshape.remove.contains(node)).collect();
        if staying.len() + reshape.add.len() != reshape.code.n() {
            return Err(Error::NodeCount {
                wanted: reshape.code.n(),
                actual: staying.len() + reshape.add.len(),
            });
        }
        let recruits = self.cluster.recruit(&reshape.add)?;
        let old_members = self.space_holders(&old);
        let stays = |member: &&Arc<Member>| member.id().is_some_and(|node| staying.contains(&node));
        let new_members: Vec<Arc<Member>> =
            old_members.iter().filter(stays).chain(&recruits.members).cloned().collect();
        let disks = disks(&old_members, &new_members);
        let room =
            self.room(&reshape.code, &disks, Some(Moving { code: &old.code, bytes }), image_bytes);
        // The move may use as much of the reserve as the cleaner does.
        let allowance = super::space::share_bytes(&reshape.code, room.object_bytes) as i64;
        match room.tightest.filter(|(_, room)| *room < -allowance) {
            Some((disk, room)) => Err(Error::NoRoomToReshape {
                path: disk.member.name(),
                lacking: room.unsigned_abs(),
            }),
            None => Ok((staying, recruits)),
        }
    }

    /// Switches to the new layout, with a new tag key. [`Store::migrate`] then moves the data.
    pub fn begin_reshape(&self, reshape: &Reshape) -> Result<(), Error> {
        let _upkeep = self.upkeep.lock();
        let (mut nodes, recruits) = self.plan_reshape(reshape)?;
        self.reconnect(true);
        self.sync()?;
        let _membership = self.membership.lock();
        let state = self.state.lock();
        writable(&state)?;
        let (old, ballot) = (state.layout.clone(), state.ballot()?);
        drop(state);
        let added: Vec<NodeId> =
            reshape.add.iter().map(|_| NodeId(self.env.runtime.random())).collect();
        nodes.extend(&added);
        let (id, generation) =
            (LayoutId(self.env.runtime.random()), old.descriptor.generation.saturating_add(1));
        let descriptor = Descriptor {
            volume: self.volume,
            id,
            generation,
            nodes,
            code: reshape.code.to_bytes(),
        };
        let new = Arc::new(self.account(Layout::create(
            descriptor,
            reshape.code.clone(),
            &*self.env.entropy,
        ))?);

        let before = self.cluster.keyring();
        self.cluster.set_keyring(Keyring {
            live: vec![old.clone(), new.clone()],
            ..Keyring::clone(&before)
        });
        let prepared =
            self.cluster.install(&recruits, &added, std::slice::from_ref(&new)).and_then(|()| {
                self.join(&recruits.members, ballot);
                let ready = self
                    .cluster
                    .roster(&new)
                    .select(|member| member.is_claimed() && member.has_header(id));
                self.cluster
                    .require_quorum(&new, ready)
                    .inspect_err(|_| self.cluster.dismiss(&recruits))
            });
        if let Err(error) = prepared {
            self.cluster.set_keyring(Keyring::clone(&before));
            self.state.lock().membership_version += 1;
            return Err(error.into());
        }

        let mut committer = self.committer.lock();
        let mut state = self.state.lock();
        (state.layouts.current, state.layouts.fingerprint) = (id, new.key.fingerprint());
        state.layouts.leaving = Some((old.descriptor.clone(), old.key.clone()));
        state.record_layouts();
        self.mark_dirty(&mut state);
        drop(state);
        self.commit(&mut committer).inspect(|()| self.reckon())
    }

    /// Moves all data to the current layout, then deletes the old shares and empties removed nodes.
    /// It resumes wherever an earlier run ended. The background threads do the same by themselves.
    pub fn migrate(&self, progress: Progress<'_>) -> Result<(), Error> {
        let Some((_, total)) = self.migration_bytes() else { return Ok(()) };
        self.state.lock().membership_version += 1;
        while let Some((_, remaining)) = self.migration_bytes() {
            if !progress(total.saturating_sub(remaining), total) {
                return Err(Error::Interrupted);
            }
            self.refuse_on_hold()?;
            self.regain_quorum()?;
            let _upkeep = self.upkeep.lock();
            if !self.migrate_some()? && self.migration_bytes().is_some() {
                // A read or a write of an old object is still under way.
                self.env.runtime.wait(&Default::default(), self.now() + PATIENCE / 100);
            }
        }
        // The background may have retired the layout, and not have swept yet.
        let _upkeep = self.upkeep.lock();
        progress(total, total);
        self.sync()?;
        self.cluster.delete_dropped(true);
        Ok(())
    }

    /// The live bytes that have moved, and those that have yet to.
    pub(super) fn migration_bytes(&self) -> Option<(u64, u64)> {
        let state = self.state.lock();
        let (old, _) = state.layouts.leaving.as_ref()?;
        Some((state.table.live_in(state.layouts.current), state.table.live_in(old.id)))
    }

    /// One step of a reshape. Says whether it did anything. The caller holds the upkeep lock.
    pub(super) fn migrate_some(&self) -> Result<bool, Error> {
        let state = self.state.lock();
        let Some(old) = state.layouts.leaving.as_ref().map(|(descriptor, _)| descriptor.id) else {
            return Ok(false);
        };
        let (announced, now) = (state.layout.id() != old, self.moment(&state));
        let left = || state.table.entries().filter(|entry| entry.object.id.layout == old);
        let in_chain = left().any(|entry| entry.in_chain);
        let movable = left().filter(|entry| entry.live > 0 && !entry.is_stuck(now));
        let victims = one_batch(movable, state.budget.object_bytes);
        let (any_left, any_live) = (left().next().is_some(), left().any(|entry| entry.live > 0));
        drop(state);

        if announced && in_chain {
            self.write_checkpoint()?;
        } else if announced && !victims.is_empty() {
            self.make_room_to_move();
            self.relocate(&victims)?;
            self.sync()?;
            self.cluster.delete_dropped(false);
        } else if announced && any_live {
            return Err(shares::Error::Undecodable.into());
        } else if any_left || self.state.lock().commit_failed {
            self.commit(&mut self.committer.lock())?;
        } else {
            self.sync()?;
            self.cache.clear();
            self.end_states_of(old);
            if self.cluster.is_in_use(old) {
                return Ok(false);
            }
            self.retire()?;
        }
        Ok(true)
    }

    /// A move counts on the space of what it has moved, which earlier states may hold on to.
    fn make_room_to_move(&self) {
        let is_full = self.state.lock().budget.available == 0;
        while is_full && self.give_up_earlier() {
            self.cluster.delete_dropped(true);
        }
    }

    fn end_states_of(&self, old: LayoutId) {
        let state = &mut *self.state.lock();
        let chain = state.table.entries().filter(|entry| entry.in_chain);
        let moved_at = chain.map(|entry| entry.object.id.serial).min().unwrap_or(u64::MAX);
        state.earlier.leave_layout(old, moved_at);
    }

    fn retire(&self) -> Result<(), Error> {
        let membership = self.membership.lock();
        let mut committer = self.committer.lock();
        // The last acknowledged commit needs nothing of the old layout but may still name it, which
        // does no harm: it holds the key. So the headers may go even if the next commit fails.
        let mut state = self.state.lock();
        let Some((descriptor, key)) = state.layouts.leaving.take() else { return Ok(()) };
        let surplus = state.layouts.retired.len().saturating_sub(REMEMBERED_LAYOUTS - 1);
        state.layouts.retired.drain(..surplus);
        state.layouts.retired.push(Retired { id: descriptor.id, key, unpurged: descriptor.nodes });
        let retired = state.layouts.retired.iter().map(|old| (old.id, old.key.clone())).collect();
        self.cluster.set_keyring(Keyring {
            live: vec![state.layout.clone()],
            retired,
            features: self.cluster.features(),
        });
        for (node, _) in state.earlier.behind() {
            if state.layout.slot_of(node).is_none() {
                state.earlier.catch_up(node);
            }
        }
        state.record_layouts();
        state.membership_version += 1;
        self.mark_dirty(&mut state);
        drop(state);
        self.commit(&mut committer)?;
        drop((committer, membership));
        self.cluster.delete_dropped(true);
        self.cluster
            .survey(&members_where(&self.cluster, |member| member.state().is_claimed()), PATIENCE);
        self.sweep_if_due();
        self.sync()
    }
}
