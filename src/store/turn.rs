//! Becoming the volume's writer: claim a quorum, make sure of the newest commit, build on it.

use std::sync::Arc;

use super::format::{Record, Stamp};
use super::history;
use super::state::Mode;
use super::{Error, Store};
use crate::shares::{self, Ballot, Cluster, Kind, LayoutId, Member, Object, PATIENCE, Writes};

/// Members that could join the write set: of those that are not in doubt, the best for each node.
pub(super) fn eligible(cluster: &Cluster, members: &[Arc<Member>]) -> Vec<Arc<Member>> {
    let mut members = members.to_vec();
    members.sort_by_cached_key(|member| std::cmp::Reverse(member.rank()));
    let mut seen = std::collections::BTreeSet::new();
    members.retain(|member| {
        let is_admitted = !member.is_unresponsive() && cluster.doubt(member).is_none();
        let state = member.state();
        is_admitted
            && state.has_any_header()
            && state.writes != Writes::Forked
            && !state.replaced
            && state.id.is_some_and(|id| seen.insert(id))
    });
    members
}

/// Claims the present nodes with a ballot above all that they or `epoch` tell of. It succeeds if
/// those that took the claim, and listed their files after it, are a quorum of each of `layouts`.
pub(super) fn claim_turn(
    cluster: &Cluster,
    writer: u64,
    epoch: u64,
    layouts: &[LayoutId],
) -> Result<Ballot, Error> {
    let require_quorums = |members: &[Arc<Member>]| {
        layouts.iter().try_for_each(|id| {
            let layout = cluster.layout(*id)?;
            cluster.require_quorum(
                &layout,
                members.iter().filter_map(|member| layout.slot_of(member.id()?)).collect(),
            )
        })
    };
    let members = eligible(cluster, &cluster.members());
    require_quorums(&members)?;
    let ballot = Ballot {
        epoch: cluster.ballots().iter().map(|other| other.epoch).fold(epoch, u64::max) + 1,
        writer,
    };
    let claimed = |mut answered: Vec<Arc<Member>>| {
        answered.retain(|member| matches!(member.state().writes, Writes::Claimed(claim) if claim.ballot == ballot));
        require_quorums(&answered)
    };
    let answered = cluster.claim(&members, ballot, layouts[0], PATIENCE);
    let all_answered = answered.len() == members.len();
    claimed(answered).or_else(|error| {
        if all_answered {
            Err(error)
        } else {
            claimed(cluster.survey(&members, cluster.deadline()))
        }
    })?;
    if cluster.is_overtaken() { Err(shares::Error::Overtaken.into()) } else { Ok(ballot) }
}

impl Store {
    /// Takes a new turn in a process that has the volume open already. That is safe only while its
    /// state is still the newest, which is checked before the claim, so as not to stop a rightful
    /// writer, and after it. The caller holds the membership lock.
    pub(super) fn retake_turn(&self) -> Result<(), Error> {
        let committer = self.committer.lock();
        let mut state = self.state.lock();
        let (layouts, reason) =
            ([state.layout.id(), state.layouts.current], state.budget.quorum.clone());
        let epoch =
            state.ballot().map_or(0, |ballot| ballot.epoch).max(committer.parent.ballot.epoch);
        state.set_mode(Mode::Waiting(reason.err().unwrap_or(shares::Error::Overtaken).into()));
        drop(state);
        for member in history::members_where(&self.cluster, |member| member.state().is_claimed()) {
            member.state().writes = Writes::Unclaimed;
        }
        self.cluster.survey(&self.cluster.members(), PATIENCE);
        let confirm = || history::confirm(&self.cluster, committer.parent, self.writer);
        let claimed = confirm().and_then(|()| {
            self.set_forks_aside(&self.cluster.members());
            let ballot = claim_turn(&self.cluster, self.writer, epoch, &layouts)?;
            confirm().map(|()| ballot)
        });
        match &claimed {
            Ok(ballot) => self.state.lock().set_mode(Mode::Claimed(*ballot)),
            Err(
                cause @ (Error::Outdated
                | Error::Forked { .. }
                | Error::Shares(shares::Error::Overtaken)),
            ) => self.stop(cause.clone()),
            Err(cause) => self.state.lock().set_mode(Mode::Waiting(cause.clone())),
        }
        drop(committer);
        claimed.and_then(|_| self.begin_turn())
    }

    /// Writes the first commit of a turn. No other commit gets in before it succeeds.
    pub(super) fn begin_turn(&self) -> Result<(), Error> {
        let mut committer = self.committer.lock();
        self.state.lock().ballot()?;
        self.cluster.restore_headers(
            &history::members_where(&self.cluster, |member| member.state().is_claimed()),
            false,
        );
        let parent = committer.parent;
        if parent != Stamp::NONE {
            let mut state = self.state.lock();
            let last = state.lineage.insert(parent.ballot, parent.serial);
            state.changes.push(&Record::Turn(parent.ballot, last));
        }
        self.record_paths();
        let completed =
            committer.recovered.as_ref().map_or(Ok(()), |data| self.complete(parent, data));
        let outcome = completed.and_then(|()| self.commit(&mut committer));
        self.state.lock().membership_version += 1;
        if let Err(cause) = &outcome {
            self.state.lock().set_mode(Mode::Waiting(cause.clone()));
            // No sweep runs until an attempt succeeds, and there may be one a second for weeks.
            self.cluster.delete_failed(self.writer);
        }
        outcome
    }

    /// Writes the recovered commit anew on every node. Even a file that reads well may not have been
    /// synced. Its journal entries need no such care, since the next commit repeats them.
    fn complete(&self, commit: Stamp, data: &[u8]) -> Result<(), Error> {
        #[cfg(test)]
        if crate::sabotage::is_on(crate::sabotage::Sabotage::Completion) {
            return Ok(());
        }
        let state = self.state.lock();
        let with_data = state
            .table
            .entries()
            .find(|entry| Stamp::from(entry.object.id) == commit && entry.live > 0);
        let Some(object) = with_data.map(|entry| entry.object.clone()) else { return Ok(()) };
        drop(state);
        let layout = self.cluster.layout(object.id.layout)?;
        let targets = self.cluster.roster(&layout).claimed();
        let Ok(completed) = self.cluster.mend(&layout, &object, targets) else {
            // A node has just failed, or the code is not MDS and the shares give only the data.
            return self.store_again(&object, data);
        };
        self.account(self.cluster.require_quorum(&layout, completed))?;
        object.set_holders(completed);
        self.state.lock().record_holders(&object);
        Ok(())
    }

    /// Gives the file data in a commit an object of its own.
    fn store_again(&self, commit: &Object, data: &[u8]) -> Result<(), Error> {
        let placements = self.state.lock().table.live_placements(commit.id);
        let object = self.write_object(Kind::Data, data)?;
        let payload = placements.iter().map(|it| it.span.len).sum();
        self.state.lock().install(object, payload, placements);
        Ok(())
    }
}
