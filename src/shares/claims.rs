//! Claims: how writers take turns without locks.
//!
//! A writer leaves an empty file with its ballot on each node before it looks for the newest commit,
//! and looks for later claims after it writes each commit. Both need a majority, so one node sees
//! both: either the new writer finds the commit, or the old one finds the claim and stops.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::names::{COPIES_PER_WRITE, Claim, Copy};
use super::survey::answering;
use super::{Ballot, Cluster, Keyring, LayoutId, Member, NodeId, PATIENCE, Writes};
use crate::node::Work;

/// A new claim removes up to so many earlier ones, so that attempts which come to nothing leave no
/// pile. A sweep removes the rest.
const REPLACED_CLAIMS: usize = 4;

impl Member {
    /// Takes in the names that are in the directory now, and says whether our claim still stands.
    pub(super) fn review_claims(
        &self,
        keyring: &Keyring,
        id: Option<NodeId>,
        names: &[String],
    ) -> bool {
        let known = self.state().claims.clone();
        let genuine = |claim: &Claim| {
            id.is_some_and(|id| known.contains(claim) || keyring.is_genuine_claim(id, claim))
        };
        let claims: BTreeSet<Claim> =
            names.iter().filter_map(|name| Claim::parse(name)).filter(genuine).collect();
        let mut state = self.state();
        state.unswept |= !claims.is_subset(&known);
        state.claims = claims;
        let Writes::Claimed(ours) = state.writes else { return false };
        let overtaken = state.ballots().any(|ballot| ballot.overtakes(ours.ballot));
        state.overtaken |= overtaken;
        let stands = state.claims.contains(&ours)
            && state.headers.iter().any(|header| names.contains(&header.name));
        if overtaken || !stands {
            (state.writes, state.suspect) = (Writes::Unclaimed, true);
        }
        state.is_claimed()
    }

    fn claim(
        &self,
        keyring: &Keyring,
        ballot: Ballot,
        preferred: LayoutId,
        copy: Copy,
    ) -> io::Result<()> {
        let state = self.state();
        // A directory without a header is never written to.
        let (Some(id), Some(header), Some(volume)) =
            (state.id, state.best_header(), keyring.volume())
        else {
            return Ok(());
        };
        drop(state);
        // The writer that we are to stop is sure to know the layout of the newest commit.
        let mut layouts = keyring.layout(preferred).into_iter().chain(keyring.live.iter().rev());
        let Some(layout) =
            layouts.clone().find(|layout| layout.slot_of(id).is_some()).or(layouts.next())
        else {
            return Ok(());
        };
        let claim = Claim { ballot, copy, tag: layout.key.claim_tag(volume, id, ballot) };
        self.put_or_remove(&[header], &claim.name(), &[])?;
        self.node.note_progress(Work::Survey);
        self.state().writes = Writes::Claimed(claim);
        self.remove_spent_claims(claim)
    }

    /// Removes some of our own earlier claims, and of others' all but the latest: that writer may
    /// still be at work, and keeps its claim until we have committed.
    fn remove_spent_claims(&self, ours: Claim) -> io::Result<()> {
        let state = self.state();
        let is_foreign = |claim: &&Claim| claim.ballot.writer != ours.ballot.writer;
        let latest = state.claims.iter().rfind(is_foreign).map(|claim| claim.ballot);
        let is_spent = |claim: &&Claim| {
            **claim != ours && !claim.ballot.overtakes(ours.ballot) && Some(claim.ballot) != latest
        };
        let spent: Vec<Claim> =
            state.claims.iter().filter(is_spent).take(REPLACED_CLAIMS).copied().collect();
        drop(state);
        for claim in spent {
            self.node.remove(&[ours.name()], &claim.name())?;
            self.node.note_progress(Work::Survey);
        }
        Ok(())
    }
}

impl Cluster {
    /// A name for a rewritten file that was not used before.
    pub(super) fn new_copy(&self) -> Copy {
        let count = Copy::MAX / COPIES_PER_WRITE - 1;
        (1 + self.runtime.random() as Copy % count) * COPIES_PER_WRITE
    }

    /// Runs `change` on each member and surveys it afterwards. Returns those that answered in time.
    pub(super) fn change_and_survey(
        &self,
        members: &[Arc<Member>],
        patience: Duration,
        change: impl Fn(&Member, &Keyring) -> io::Result<()> + Send + Sync + 'static,
    ) -> Vec<Arc<Member>> {
        let keyring = self.keyring();
        let answers = self.on_each(members, Work::Survey, patience, move |member| {
            let outcome = change(member, &keyring);
            member.survey(&keyring);
            if let Err(error) = outcome {
                member.change_failed(&error);
            }
        });
        answering(members, &answers)
    }

    /// Claims these members for `ballot`, and lists their files after that. Returns those that
    /// answered in time.
    pub fn claim(
        &self,
        members: &[Arc<Member>],
        ballot: Ballot,
        preferred: LayoutId,
        patience: Duration,
    ) -> Vec<Arc<Member>> {
        let copy = self.new_copy();
        self.change_and_survey(members, patience, move |member, keyring| {
            member.claim(keyring, ballot, preferred, copy)
        })
    }

    /// Takes back our claim on members that turn out to be in doubt.
    pub fn withdraw_from_doubted(&self) {
        let mut members = self.members();
        members.retain(|member| {
            let is_claimed = member.state().is_claimed();
            is_claimed && self.doubt(member).is_some()
        });
        let claims: Vec<Writes> =
            members.iter().map(|member| std::mem::take(&mut member.state().writes)).collect();
        self.on_each(&members, Work::Survey, PATIENCE, move |member| {
            for writes in &claims {
                if let Writes::Claimed(claim) = writes {
                    let _ = member.node.remove(&[], &claim.name());
                }
            }
        });
    }

    /// The turns that the present nodes have heard of.
    pub fn ballots(&self) -> Vec<Ballot> {
        let mut ballots = Vec::new();
        for member in self.members() {
            let state = member.state();
            if state.id.is_some() && state.writes != Writes::Forked {
                ballots.extend(state.ballots());
            }
        }
        ballots
    }

    pub fn is_overtaken(&self) -> bool {
        self.members().iter().any(|member| member.state().overtaken)
    }
}
