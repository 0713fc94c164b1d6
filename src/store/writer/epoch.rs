//! Becoming the volume's writer: fence a quorum, make sure of the newest commit, build on it.

use std::sync::Arc;

use super::authority::Mode;
use super::leftovers;
use crate::shares::{
    self, Cluster, Epoch, Kind, LayoutId, Member, NodeId, Object, PATIENCE, fence, headers,
    rebuild, survey, sweep,
};
use crate::store::buffer::flush;
use crate::store::commit::chain::Chain;
use crate::store::commit::committer::Committer;
use crate::store::error::Error;
use crate::store::format::CommitId;
use crate::store::index::table::Indexed;
use crate::store::log::Log;
use crate::store::recovery::history;
use crate::store::space::measure;

/// Fences the present nodes with an epoch above all that they tell of, and above `known`. It
/// succeeds if those that took the fence, and listed their files after it, are a quorum of each of
/// `layouts`.
pub fn acquire(
    cluster: &Cluster,
    writer: u64,
    known: u64,
    layouts: &[LayoutId],
) -> Result<Epoch, Error> {
    let attempt = || place_fences(cluster, writer, known, layouts);
    let epoch = survey::with_silent_if_needed(cluster, attempt)?;
    if fence::is_overtaken(cluster) { Err(shares::Error::Overtaken.into()) } else { Ok(epoch) }
}

fn place_fences(
    cluster: &Cluster,
    writer: u64,
    known: u64,
    layouts: &[LayoutId],
) -> Result<Epoch, Error> {
    let members = fence::eligible(cluster, &cluster.members());
    require_quorums(cluster, layouts, members.iter())?;
    let highest = fence::epochs(cluster).iter().map(|other| other.number).fold(known, u64::max);
    let epoch = Epoch { number: highest + 1, writer };
    let require_fenced = |answered: &[Arc<Member>]| {
        require_quorums(cluster, layouts, answered.iter().filter(|it| fence::holds(it, epoch)))
    };
    let answered = fence::place(cluster, &members, epoch, layouts[0]);
    if let Err(error) = require_fenced(&answered) {
        if answered.len() == members.len() {
            return Err(error.into());
        }
        require_fenced(&survey::these(cluster, &members, cluster.deadline))?;
    }
    Ok(epoch)
}

fn require_quorums<'a>(
    cluster: &Cluster,
    layouts: &[LayoutId],
    members: impl Iterator<Item = &'a Arc<Member>>,
) -> Result<(), shares::Error> {
    let nodes: Vec<NodeId> = members.filter_map(|member| member.id()).collect();
    for id in layouts {
        let layout = cluster.layout(*id)?;
        cluster.require_quorum(&layout, layout.slots_of(nodes.iter().copied()))?;
    }
    Ok(())
}

/// Takes a new epoch in a process that has the volume open already. That is safe only while its
/// state is still the newest, which is checked before fencing, so as not to stop a rightful
/// writer, and after it.
pub(super) fn reacquire(log: &Log, committer: &Committer) -> Result<(), Error> {
    let lock = committer.lock();
    let acquired = fence_anew(log, lock.chain().parent());
    match &acquired {
        Ok(epoch) => log.lock().authority.set_mode(Mode::Fenced(*epoch)),
        Err(
            cause @ (Error::Outdated
            | Error::Forked { .. }
            | Error::Shares(shares::Error::Overtaken)),
        ) => log.stop_writing(cause.clone()),
        Err(cause) => log.lock().authority.set_mode(Mode::Waiting(cause.clone())),
    }
    drop(lock);
    acquired?;
    begin(log, committer)
}

fn fence_anew(log: &Log, parent: CommitId) -> Result<Epoch, Error> {
    let cluster = &log.cluster;
    let mut state = log.lock();
    let layouts = [state.layouts.writing().id(), state.layouts.current()];
    let writer = state.authority.writer();
    let known = state.authority.epoch().map_or(0, |epoch| epoch.number).max(parent.epoch.number);
    let reason = state.budget.quorum().err().unwrap_or(shares::Error::Overtaken);
    state.authority.set_mode(Mode::Waiting(reason.into()));
    drop(state);
    fence::release_all(cluster);
    survey::all(cluster, PATIENCE);
    history::confirm(cluster, parent, writer)?;
    set_forks_aside(log, &cluster.members());
    let epoch = acquire(cluster, writer, known, &layouts)?;
    history::confirm(cluster, parent, writer)?;
    Ok(epoch)
}

/// Marks the members that hold another history, and returns those known not to.
pub(super) fn set_forks_aside(log: &Log, members: &[Arc<Member>]) -> Vec<Arc<Member>> {
    let state = log.lock();
    let lineage = state.authority.lineage().clone();
    let writer = state.authority.writer();
    drop(state);
    let is_ours = |member: &&Arc<Member>| {
        member.judge_history(|| lineage.is_forked(&log.cluster, member, writer)) == Some(false)
    };
    members.iter().filter(is_ours).cloned().collect()
}

/// Writes the first commit of an epoch. No other commit gets in before it succeeds.
pub fn begin(log: &Log, committer: &Committer) -> Result<(), Error> {
    let mut lock = committer.lock();
    let epoch = log.lock().authority.epoch()?;
    let parent = lock.chain().parent();
    measure::update_budget(log);
    leftovers::delete_if_short(log, parent);
    headers::restore_on_write_set(&log.cluster);
    if parent != CommitId::NONE {
        let mut state = log.lock();
        let record = state.authority.build_on(parent);
        state.changes.record(&record);
    }
    record_paths(log);
    let outcome = complete_parent(log, lock.chain()).and_then(|()| lock.commit());
    log.lock().authority.note_membership_change();
    if let Err(cause) = &outcome {
        log.lock().authority.set_mode(Mode::Waiting(cause.clone()));
        // No sweep runs until an attempt succeeds, and there may be one a second for weeks.
        sweep::delete_failed(&log.cluster, epoch.writer);
    }
    outcome
}

/// Notes in the journal where each node of the write set is, if that is news.
pub(super) fn record_paths(log: &Log) {
    let cluster = &log.cluster;
    let (keyring, places) = (cluster.keyring(), cluster.places());
    let members = cluster.write_set();
    let mut moved: Vec<_> = members.iter().filter_map(|it| Some((it.id()?, it.path()))).collect();
    // A node that was removed is only emptied.
    moved.retain(|(node, path)| keyring.has_node(*node) && places.holder(path) != Some(*node));
    if !moved.is_empty() {
        let mut state = log.lock();
        state.change_places(cluster, |places, layout| {
            moved.iter().for_each(|(node, path)| places.arrive(*node, path, layout));
        });
        log.mark_dirty(&mut state);
    }
}

/// Writes a recovered commit anew on every node. Even a file that reads well may not have been
/// synced. Its journal entries need no such care, since the next commit repeats them.
fn complete_parent(log: &Log, chain: &Chain) -> Result<(), Error> {
    #[cfg(test)]
    if crate::testing::sabotage::is_on(crate::testing::sabotage::Sabotage::Completion) {
        return Ok(());
    }
    let Some(data) = chain.recovered_data() else { return Ok(()) };
    let state = log.lock();
    let has_data =
        |entry: &&Indexed| CommitId::from(entry.id()) == chain.parent() && entry.live > 0;
    let Some(commit) = state.index.chain().find(has_data).map(|it| it.object.clone()) else {
        return Ok(());
    };
    drop(state);
    let cluster = &log.cluster;
    let layout = cluster.layout(commit.id.layout)?;
    let targets = cluster.node_map(&layout).write_set();
    let Ok(completed) = rebuild::shares(cluster, &layout, &commit, targets) else {
        // A node has just failed, or the code is not MDS and the shares give only the data.
        return store_again(log, &commit, data);
    };
    flush::after_write(log, cluster.require_quorum(&layout, completed))?;
    commit.set_holders(completed);
    log.lock().record_holders(&commit);
    Ok(())
}

/// Gives the file data in a commit an object of its own.
fn store_again(log: &Log, commit: &Object, data: &[u8]) -> Result<(), Error> {
    let placements = log.lock().index.live_placements(commit.id);
    let object = flush::write_object(log, Kind::Data, data)?;
    log.lock().install_packed(object, placements);
    Ok(())
}
