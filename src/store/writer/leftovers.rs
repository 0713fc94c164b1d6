//! Making room for a writer's first commit, on nodes that have none.
//!
//! Nothing is usually deleted before that commit, since the recovered one may never have been
//! acknowledged, and a writer elsewhere may yet go on. So only these go:
//! - objects that had left the volume by the last commit that is known to be acknowledged. No later
//!   state can need them;
//! - the second copies of checkpoints, which healing writes again.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::shares::{Cluster, Kind, Member, ObjectId, check, survey, sweep};
use crate::store::commit::retention;
use crate::store::format::{CommitId, Record};
use crate::store::log::Log;
use crate::store::recovery::{history, replay};
use crate::store::space::measure;

/// What the journal of an acknowledged commit says of objects.
struct Acknowledged {
    commit: ObjectId,
    needed: BTreeSet<ObjectId>,
    dropped: BTreeSet<ObjectId>,
    /// The first part of its checkpoint.
    checkpoint: Option<ObjectId>,
}

impl Acknowledged {
    fn read(cluster: &Cluster, commit: ObjectId) -> Option<Self> {
        let head = history::decode(cluster, commit)?;
        let (mut needed, mut dropped) = (BTreeSet::new(), BTreeSet::new());
        let take = |record| {
            match record {
                Record::Object(object) => drop(needed.insert(object.id)),
                Record::Drop(id) => {
                    needed.remove(&id);
                    dropped.insert(id);
                }
                _ => {}
            }
            Ok(())
        };
        let root = replay::for_each_record(cluster, &head.data, take).ok()?;
        let checkpoint =
            root.chain.iter().map(|link| link.id).find(|it| it.kind == Kind::Checkpoint);
        Some(Self { commit, needed, dropped, checkpoint })
    }

    /// An older object that it lacks may also have been on its way, and be part of a later commit
    /// of the same writer. That cannot be so of a commit, or of a checkpoint before its own.
    fn has_left(&self, id: ObjectId) -> bool {
        let is_settled = match id.kind {
            Kind::Commit => true,
            Kind::Checkpoint => Some(id) < self.checkpoint,
            Kind::Data => false,
        };
        let is_of_another = id.epoch.writer != self.commit.epoch.writer;
        id < self.commit
            && !self.needed.contains(&id)
            && (is_settled || is_of_another || self.dropped.contains(&id))
    }
}

/// Does nothing if a quorum has room for the commit that follows `head`, and for a deletion.
pub fn delete_if_short(log: &Log, head: CommitId) {
    let cluster = &log.cluster;
    let is_short = || {
        let state = log.lock();
        state.budget.free().quorum < state.reserve().for_deleting()
    };
    // A loss of power can bring deleted files back on one node alone.
    let is_any_short = {
        let state = log.lock();
        let free = state.budget.free();
        free.for_data.min(free.quorum) < state.reserve().for_deleting()
    };
    // The states that a rewind is about to give up need older objects than the one that it goes to.
    if !is_any_short || cluster.is_on_hold() || log.options.rewind.is_some() {
        return;
    }
    survey::down_to(cluster, 0);
    if let Some(acknowledged) = last_acknowledged(log, head)
        && retention::find_earlier_states(log)
    {
        while is_short() && retention::give_up(log) {}
        sweep::delete_unheld(cluster, history::listed(cluster, |id| acknowledged.has_left(*id)));
        measure::free_space(log);
    }
    let checkpoints = history::listed(cluster, |id| id.kind == Kind::Checkpoint);
    if !second_copies_are_enough(log, &checkpoints) {
        return;
    }
    for id in checkpoints.into_iter().rev() {
        if !is_short() {
            break;
        }
        delete_second_copies(log, id);
        measure::free_space(log);
    }
}

/// A commit is deleted only once a later one is acknowledged. So if the one that `head` names is
/// gone, `head` itself was.
fn last_acknowledged(log: &Log, head: CommitId) -> Option<Acknowledged> {
    let cluster = &log.cluster;
    let named = log.lock().authority.acknowledged();
    let is_stored = |id: &ObjectId| {
        let layout = cluster.layout(id.layout);
        layout.is_ok_and(|layout| layout.decodes(cluster.node_map(&layout).listing(*id)))
    };
    let find = |commit: CommitId| {
        let is_it = |id: &ObjectId| id.kind == Kind::Commit && CommitId::from(*id) == commit;
        history::listed(cluster, is_it).into_iter().find(is_stored)
    };
    let commit = find(named).or_else(|| find(head)).filter(|_| named != CommitId::NONE)?;
    Acknowledged::read(cluster, commit)
}

/// Whether the first commit would fit without them. If not, they are worth more than their room.
fn second_copies_are_enough(log: &Log, checkpoints: &BTreeSet<ObjectId>) -> bool {
    let spare_on = |member: &Arc<Member>| {
        let state = member.state();
        let spare = |id: &ObjectId| state.files().copies(*id).skip(1);
        checkpoints.iter().flat_map(spare).map(|file| file.size).fold(0, u64::saturating_add)
    };
    let spare = log.cluster.write_set().iter().map(spare_on).max().unwrap_or(0);
    let state = log.lock();
    state.budget.free().quorum.saturating_add(spare) >= state.reserve().for_mounting()
}

/// Of a checkpoint in use, only where both copies are right.
fn delete_second_copies(log: &Log, id: ObjectId) {
    let cluster = &log.cluster;
    let Ok(layout) = cluster.layout(id.layout) else { return };
    let in_use = log.lock().index.object(id);
    let slots = in_use.map_or(layout.all(), |object| {
        check::inspect(cluster, &layout, &object).intact - object.worn()
    });
    let nodes = cluster.node_map(&layout);
    let members: Vec<_> = nodes.among(slots).map(|(_, member)| member.clone()).collect();
    sweep::delete_all_but_one_copy(cluster, &members, id);
}
