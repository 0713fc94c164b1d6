//! Keeping two good headers of each layout on each node.
//!
//! A header is only ever written while a bad one lies beside it, and that one is removed after the
//! sync. So headers with no bad one beside them are known to be synced, whoever wrote them.

use std::io;
use std::sync::Arc;

use super::member::{HeaderFile, MemberState};
use super::names::{self, Copy};
use super::{Cluster, Features, Layout, LayoutId, Member, NodeId, PATIENCE};
use crate::node::Work;

/// A header holds a share of the tag key, without which nothing else can be read.
const HEADER_COPIES: usize = 2;

impl MemberState {
    fn headers_of(&self, layout: LayoutId) -> impl Iterator<Item = &HeaderFile> {
        self.headers.iter().filter(move |file| file.layout == layout)
    }

    /// The headers of a layout that are good, list these features, and are known to be synced.
    pub(super) fn lasting_headers(&self, layout: LayoutId, features: Features) -> Vec<&HeaderFile> {
        let is_current = |file: &&HeaderFile| {
            file.genuine && file.content.as_ref().is_ok_and(|header| header.features == features)
        };
        let mut current: Vec<&HeaderFile> = self.headers_of(layout).filter(is_current).collect();
        let own = current.iter().filter(|file| self.is_own(file)).count();
        if own >= HEADER_COPIES || self.headers_of(layout).any(|file| !file.genuine) {
            current.retain(|file| self.is_own(file));
        }
        current
    }

    pub(super) fn has_lasting_headers(&self, layout: LayoutId, features: Features) -> bool {
        self.lasting_headers(layout, features).len() >= HEADER_COPIES
    }

    /// Whether no header is missing or spoilt. A volume without features may last have been written
    /// by a release that kept one.
    fn has_sound_headers(&self, layout: LayoutId, features: Features) -> bool {
        let good = self.headers_of(layout).filter(|file| file.genuine).count();
        let is_alone = self.headers_of(layout).count() == 1 && features == Features::default();
        good >= HEADER_COPIES || (good == 1 && is_alone)
    }
}

impl Member {
    /// Writes the headers of each of these layouts that the node is in and lacks lasting ones of.
    /// `guard` is a name that shows that this is still the directory that we looked at.
    pub(super) fn complete_headers(
        &self,
        layouts: &[Arc<Layout>],
        features: Features,
        id: NodeId,
        guard: Option<String>,
        copy: Copy,
    ) -> io::Result<()> {
        for layout in layouts {
            let header = layout.slot_of(id).and_then(|slot| layout.header(slot, features));
            let is_complete = self.state().has_lasting_headers(layout.id(), features);
            if let Some(bytes) = header.filter(|_| !is_complete) {
                let name = |index: usize| names::header(layout.id(), id, copy + index as Copy);
                self.write_headers(guard.as_slice(), &name, &bytes)?;
            }
        }
        Ok(())
    }

    fn write_headers(
        &self,
        guards: &[String],
        name: &dyn Fn(usize) -> String,
        bytes: &[u8],
    ) -> io::Result<()> {
        // Should we not get as far as the sync, this empty one tells the next writer so.
        let marker = [name(HEADER_COPIES)];
        self.put_or_remove(guards, &marker[0], &[])?;
        let mut outcome = Ok(());
        for name in (0..HEADER_COPIES).map(name) {
            self.node.note_progress(Work::Survey);
            outcome = self.node.put(&marker, &name, bytes);
            if outcome.is_err() {
                // The marker may go only if this file does.
                self.node.remove(&marker, &name)?;
                break;
            }
            let mut state = self.state();
            state.own_headers.push(name);
            state.unswept = true;
        }
        self.node.note_progress(Work::Survey);
        outcome.and(self.node.remove(&[], &marker[0]))
    }
}

impl Cluster {
    /// Whether a header of a live layout that the member is in is missing or spoilt.
    pub fn lacks_header(&self, member: &Member) -> bool {
        self.lacks(member, MemberState::has_sound_headers)
    }

    /// Whether the writing of such a header was missed, or cut short.
    pub fn awaits_header(&self, member: &Member) -> bool {
        self.lacks(member, |state, layout, features| {
            let is_damaged = state.names_header(layout) && !state.has_header(layout);
            is_damaged || state.has_lasting_headers(layout, features)
        })
    }

    fn lacks(&self, member: &Member, has: fn(&MemberState, LayoutId, Features) -> bool) -> bool {
        let (keyring, state) = (self.keyring(), member.state());
        let is_in = |layout: &Layout| state.id.is_some_and(|id| layout.slot_of(id).is_some());
        keyring.live.iter().any(|it| is_in(it) && !has(&state, it.id(), keyring.features))
    }

    /// Rewrites missing and damaged headers on members that are not in doubt. One that has no
    /// header at all gets them only if `even_headless`, which is for a person to ask.
    pub fn restore_headers(&self, members: &[Arc<Member>], even_headless: bool) {
        let keyring = self.keyring();
        let holds_a_slot = |member: &Arc<Member>| {
            let mut rosters = keyring.live.iter().map(|layout| self.roster(layout));
            rosters.any(|roster| roster.iter().any(|(_, holder)| Arc::ptr_eq(holder, member)))
        };
        let is_admitted = |member: &Member| {
            let is_claimed = member.state().is_claimed();
            is_claimed || self.doubt(member).is_none()
        };
        let mut members = members.to_vec();
        members.retain(|member| {
            self.lacks(member, MemberState::has_lasting_headers)
                && holds_a_slot(member)
                && is_admitted(member)
        });
        let copy = self.new_copy();
        let patience = if self.is_hurried() { PATIENCE } else { self.deadline.max(PATIENCE) };
        self.change_and_survey(&members, patience, move |member, keyring| {
            let state = member.state();
            let folder = || state.folders.keys().next()?.split('/').next().map(str::to_owned);
            let other = || state.claims.first().map(|claim| claim.name()).or_else(folder);
            let guard = state.best_header().or_else(|| other().filter(|_| even_headless));
            let (Some(id), Some(_)) = (state.id, &guard) else { return Ok(()) };
            drop(state);
            member.complete_headers(&keyring.live, keyring.features, id, guard, copy)
        });
    }
}
