//! Emptying the layout that a reshape or a refresh leaves, and retiring it.

use super::context::UpkeepLock;
use super::plan::cleaning::Urgency;
use super::plan::moving::{self, Move, Remains};
use super::{admit, clean, relocate};
use crate::base::history;
use crate::shares::{self, Keyring, LayoutId, Member, PATIENCE, survey, sweep};
use crate::store::commit::retention;
use crate::store::error::Error;
use crate::store::log::Log;
use crate::store::state::State;
use crate::store::writer::session::Writer;

/// The live bytes that have yet to move, if a layout is being left.
pub fn remaining_bytes(log: &Log) -> Option<u64> {
    let state = log.lock();
    Some(state.index.live_in(state.layouts.leaving()?))
}

/// Says whether it did anything.
pub fn step(lock: &mut UpkeepLock<'_>) -> Result<bool, Error> {
    let writer = lock.writer();
    let log = lock.log();
    let state = log.lock();
    let Some(old) = state.layouts.leaving() else { return Ok(false) };
    let now = log.moment(&state);
    let left = || state.index.entries_in(old);
    let movable = left().filter(|it| it.live > 0 && !state.index.is_backed_off(it.id(), now));
    let victims =
        moving::one_batch(movable.map(|it| (it.id(), it.live)), state.budget.object_bytes());
    let remains = Remains {
        is_announced: state.layouts.writing().id() != old,
        has_metadata: state.index.chain().any(|entry| entry.id().layout == old),
        has_live_data: state.index.live_in(old) > 0,
        has_movable_data: !victims.is_empty(),
        has_objects: left().next().is_some(),
        has_failed_commit: state.changes.has_failed,
    };
    drop(state);

    match moving::next_move(remains) {
        Move::Checkpoint => {
            if !make_room(lock, UpkeepLock::has_room_for_checkpoint)? {
                return Ok(true);
            }
            lock.write_checkpoint()?;
        }
        Move::Data => {
            let features = log.cluster.features();
            if !make_room(lock, |_| relocate::has_room(&log.lock(), features, &victims))? {
                return Ok(true);
            }
            relocate::objects(lock, &victims)?;
            writer.sync()?;
            sweep::begin_deleting_dropped(&log.cluster);
        }
        Move::Blocked => return Err(shares::Error::Undecodable.into()),
        Move::Commit => writer.committer.lock().commit()?,
        Move::Retire => {
            writer.sync()?;
            lock.reader().clear_cache();
            end_states_of(&mut log.lock(), old);
            if log.cluster.is_in_use(old) {
                return Ok(false);
            }
            retire(writer)?;
        }
    }
    Ok(true)
}

/// A move counts on the space of what it has moved, which earlier states may hold on to. Says
/// whether the next one `fits`. If not, it has won some room back, or fails.
fn make_room<'a>(
    lock: &mut UpkeepLock<'a>,
    fits: impl Fn(&UpkeepLock<'a>) -> bool,
) -> Result<bool, Error> {
    let log = lock.log();
    if !log.lock().budget.is_full() && fits(lock) {
        return Ok(true);
    }
    lock.writer().sync()?;
    while retention::give_up(log) {}
    lock.writer().delete_all_garbage();
    if fits(lock) {
        return Ok(true);
    }
    if admit::checkpoint_if_it_pays(lock)? || clean::next_batch(lock, Urgency::Pressed)? {
        return Ok(false);
    }
    Err(shares::Error::NoSpace.into())
}

fn end_states_of(state: &mut State, old: LayoutId) {
    let moved_at = state.index.chain().map(|entry| entry.id().serial).min().unwrap_or(u64::MAX);
    state.earlier.leave_layout(old, moved_at);
}

fn retire(writer: &Writer) -> Result<(), Error> {
    let log = &*writer.log;
    let cluster = &log.cluster;
    let membership = writer.lock_membership();
    let mut committer = writer.committer.lock();
    // The last acknowledged commit needs nothing of the old layout but may still name it, which
    // does no harm: it holds the key. So the headers may go even if the next commit fails.
    let mut state = log.lock();
    if !state.layouts.finish_leaving() {
        return Ok(());
    }
    // The keyring has its newest lock.
    let layout = cluster.layout(state.layouts.writing().id())?;
    let places = cluster.places();
    let is_left = |it: &Member| {
        let node = it.last_id().or_else(|| places.holder(it.path()));
        node.is_some_and(|node| layout.slot_of(node).is_none())
    };
    cluster.members_where(is_left).iter().for_each(|member| member.dismiss());
    cluster.set_keyring(Keyring {
        live: vec![layout.clone()],
        retired: state.layouts.record().retired_keys(),
        features: cluster.features(),
    });
    state.earlier.keep_only_for(|node| layout.slot_of(node).is_some());
    state.record_layouts();
    state.authority.note_membership_change();
    log.mark_dirty(&mut state);
    drop(state);
    committer.commit()?;
    drop(committer);
    drop(membership);
    history::record(layout.descriptor.volume, "the reshape or refresh has moved all data");
    sweep::delete_dropped(cluster);
    survey::these(cluster, &cluster.write_set(), PATIENCE);
    writer.sweep_if_due();
    writer.sync()
}
