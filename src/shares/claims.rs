//! Claims: how writers take turns without locks.
//!
//! A writer leaves an empty file with its ballot on each node before it looks for the newest commit,
//! and looks for later claims after it writes each commit. Both need a majority, so one node sees
//! both: either the new writer finds the commit, or the old one finds the claim and stops.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::member::MemberState;
use super::names::{self, Claim};
use super::survey::answering;
use super::{Ballot, Cluster, Keyring, Layout, LayoutId, Member, NodeId, Writes};
use crate::node::Work;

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
        let claims: Vec<Claim> =
            names.iter().filter_map(|name| Claim::parse(name)).filter(genuine).collect();
        let mut state = self.state();
        state.unswept |= claims.iter().any(|claim| !known.contains(claim));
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

    /// Writes the header of each of these layouts that the node is in and has no good header of.
    /// `guard` is a name that shows that this is still the directory that we looked at.
    pub(super) fn complete_headers(
        &self,
        layouts: &[Arc<Layout>],
        id: NodeId,
        guard: Option<String>,
        copy: u32,
    ) -> io::Result<()> {
        for layout in layouts {
            let header = layout.slot_of(id).and_then(|slot| layout.header(slot));
            let Some(bytes) = header.filter(|_| !self.state().has_lasting_header(layout.id()))
            else {
                continue;
            };
            // Should we not get as far as the sync, this empty one tells the next writer so.
            let marker = names::header(layout.id(), id, copy.wrapping_add(1).max(1));
            let name = names::header(layout.id(), id, copy);
            self.node.put(guard.as_slice(), &marker, &[])?;
            self.node.note_progress(Work::Survey);
            self.node.put(std::slice::from_ref(&marker), &name, &bytes)?;
            self.node.note_progress(Work::Survey);
            self.state().own_headers.push(name);
            self.state().unswept = true;
            self.node.remove(&[], &marker)?;
        }
        Ok(())
    }

    fn claim(
        &self,
        keyring: &Keyring,
        ballot: Ballot,
        preferred: LayoutId,
        copy: u32,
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
        self.node.put(&[header], &claim.name(), &[])?;
        self.node.note_progress(Work::Survey);
        self.state().writes = Writes::Claimed(claim);
        Ok(())
    }
}

impl Cluster {
    /// A name for a rewritten file that was not used before.
    pub(super) fn new_copy(&self) -> u32 {
        (self.runtime.random() as u32).max(1)
    }

    /// Runs `change` on each member and surveys it afterwards. Returns those that answered in time.
    fn change_and_survey(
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

    /// Whether the member lacks a good header of a live layout that it is in.
    pub fn lacks_header(&self, member: &Member) -> bool {
        self.lacks(member, MemberState::has_header)
    }

    /// Whether the writing of such a header was missed, or cut short.
    pub fn awaits_header(&self, member: &Member) -> bool {
        self.lacks(member, |state, layout| {
            let is_damaged = state.names_header(layout) && !state.has_header(layout);
            is_damaged || state.has_lasting_header(layout)
        })
    }

    fn lacks(&self, member: &Member, has: fn(&MemberState, LayoutId) -> bool) -> bool {
        let (keyring, state) = (self.keyring(), member.state());
        let is_in = |layout: &Layout| state.id.is_some_and(|id| layout.slot_of(id).is_some());
        keyring.live.iter().any(|layout| is_in(layout) && !has(&state, layout.id()))
    }

    /// Rewrites missing and damaged headers on members that proved who they are. One that has no
    /// header at all gets one only if `even_headless`, which is for a person to ask.
    pub fn restore_headers(&self, members: &[Arc<Member>], even_headless: bool) {
        let keyring = self.keyring();
        let holds_a_slot = |member: &Arc<Member>| {
            let mut rosters = keyring.live.iter().map(|layout| self.roster(layout));
            rosters.any(|roster| roster.iter().any(|(_, holder)| Arc::ptr_eq(holder, member)))
        };
        let lacking = |member: &&Arc<Member>| {
            self.lacks(member, MemberState::has_lasting_header) && holds_a_slot(member)
        };
        let members: Vec<Arc<Member>> = members.iter().filter(lacking).cloned().collect();
        let copy = self.new_copy();
        self.change_and_survey(&members, super::PATIENCE, move |member, keyring| {
            let state = member.state();
            let folder = || state.folders.first()?.split('/').next().map(str::to_owned);
            let other = || state.claims.first().map(Claim::name).or_else(folder);
            let (id, guard) =
                (state.id, state.best_header().or_else(|| other().filter(|_| even_headless)));
            drop(state);
            id.zip(guard).map_or(Ok(()), |(id, guard)| {
                member.complete_headers(&keyring.live, id, Some(guard), copy)
            })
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
