//! Deleting files that nothing needs. The caller must hold an acknowledged commit of its own:
//! only then do its handles say what the volume needs.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use super::member::HeaderFile;
use super::names::{self, Claim};
use super::{Ballot, Cluster, Keyring, Member, NodeId, ObjectId, PATIENCE, Writes};
use crate::node::Work;

impl Member {
    fn remove_object(&self, guards: &[String], id: ObjectId) -> io::Result<()> {
        let copies = self.state().copies(id).to_vec();
        for file in copies {
            self.node.remove(guards, &names::object_path(id, file.copy))?;
            self.state().forget_file(id, file.copy);
            self.node.note_progress(Work::Remove);
            self.node.note_progress(Work::Survey);
        }
        Ok(())
    }

    /// Removes the chosen objects, and then every folder of ours that holds nothing.
    pub(super) fn remove_objects(
        &self,
        guards: &[String],
        chosen: impl Fn(ObjectId) -> bool,
    ) -> io::Result<()> {
        let doomed: Vec<ObjectId> = self.state().objects().filter(|id| chosen(*id)).collect();
        doomed.into_iter().try_for_each(|id| self.remove_object(guards, id))?;
        let state = self.state();
        let used: BTreeSet<String> = state.objects().map(names::object_folder).collect();
        let empty: Vec<String> =
            state.folders.iter().filter(|folder| !used.contains(*folder)).cloned().collect();
        drop(state);
        for folder in &empty {
            self.node.remove(guards, folder)?;
            self.state().folders.retain(|other| other != folder);
            let layout = folder.split('/').next().unwrap_or(folder);
            if !self.state().folders.iter().any(|other| other.starts_with(layout)) {
                self.node.remove(guards, layout)?;
            }
        }
        Ok(())
    }

    /// Removes all claims, empty folders and headers, the headers last. Says whether there were any.
    pub(super) fn remove_root_files(&self) -> io::Result<bool> {
        let (listed, headers) = self.read_root()?;
        let others = listed.iter().filter(|name| {
            Claim::parse(name).is_some() || names::parse_layout_folder(name).is_some()
        });
        let doomed: Vec<&String> = others.chain(headers.iter().map(|file| &file.name)).collect();
        doomed.iter().try_for_each(|name| self.node.remove(&[], name))?;
        Ok(!doomed.is_empty())
    }

    /// Removes the `orphans`, earlier claims, and headers that are damaged, replaced or of no live layout.
    /// A node that is in no live layout is emptied of our files.
    fn tidy(&self, keyring: &Keyring, orphans: &BTreeSet<ObjectId>) -> io::Result<()> {
        let state = self.state();
        let (Some(id), Some(guards), Writes::Claimed(ours)) =
            (state.id, state.guards(), state.writes)
        else {
            return Ok(());
        };
        let layouts: Vec<_> =
            keyring.live.iter().filter(|layout| layout.slot_of(id).is_some()).collect();
        let complete = layouts.iter().all(|layout| state.has_lasting_header(layout.id()));
        let earlier = state
            .claims
            .iter()
            .filter(|claim| **claim != ours && !claim.ballot.overtakes(ours.ballot));
        let mut doomed: Vec<String> = earlier.map(Claim::name).collect();
        let is_needed = |file: &HeaderFile| {
            let mut own = state.headers.iter().filter(|other| state.is_own(other));
            let replaced = own.rfind(|own| own.layout == file.layout);
            file.genuine
                && keyring.layout(file.layout).is_some()
                && replaced.is_none_or(|own| own.name == file.name)
        };
        let spent = state.headers.iter().filter(|file| complete && !is_needed(file));
        let spent: Vec<String> = spent.map(|file| file.name.clone()).collect();
        drop(state);

        self.remove_objects(&guards, |id| orphans.contains(&id))?;
        if layouts.is_empty() {
            if self.state().objects().next().is_none() {
                self.state().writes = Writes::Unclaimed;
                self.remove_root_files()?;
                (self.state().id, self.state().last_id) = (None, None);
                self.state().headers.clear();
            }
            return Ok(());
        }
        doomed.extend(spent);
        for name in doomed {
            self.node.remove(&guards[1..], &name)?;
            let mut state = self.state();
            state.headers.retain(|file| file.name != name);
            state.claims.retain(|claim| claim.name() != name);
        }
        self.measure_capacity();
        Ok(())
    }
}

impl Cluster {
    pub fn has_dropped(&self) -> bool {
        !self.dropped.lock().is_empty()
    }

    /// Deletes the files of objects whose last handle has gone. It waits for that only if asked to.
    pub fn delete_dropped(&self, wait: bool) {
        let mut dropped = std::mem::take(&mut *self.dropped.lock());
        dropped.retain(|id| !self.is_held(*id));
        let mut members = self.members();
        members.retain(|member| member.state().is_claimed());
        if dropped.is_empty() && !wait {
            return;
        }
        let delete = Arc::new(move |member: &Member| {
            let Some(guards) = member.state().guards() else { return };
            match dropped.iter().try_for_each(|id| member.remove_object(&guards, *id)) {
                Ok(()) => member.measure_capacity(),
                Err(error) => member.change_failed(&error),
            }
        });
        // What a stalled node misses here is swept when it is back.
        for member in members.extract_if(.., |member| member.is_stalled(Work::Remove)) {
            member.state().unswept = true;
        }
        if wait {
            self.on_each(&members, Work::Remove, PATIENCE, move |member| delete(member));
            return;
        }
        for member in members {
            let delete = delete.clone();
            member.submit(Work::Remove, move |member| delete(member), drop);
        }
    }

    /// The members of the write set that may hold files which nothing needs.
    pub fn unswept(&self) -> Vec<Arc<Member>> {
        let mut members = self.members();
        members.retain(|member| {
            let state = member.state();
            state.is_claimed() && state.unswept
        });
        members
    }

    /// Deletes everything of ours on the claimed members that has no handle. Objects of a later
    /// writer than `ballot`, and of layouts that we do not know, are never touched. Returns the
    /// members on which it got through, each with the node that it was.
    pub fn sweep(&self, ballot: Ballot) -> Vec<(Arc<Member>, NodeId)> {
        let keyring = self.keyring();
        let mut members = self.members();
        members.retain(|member| member.state().is_claimed());
        members.iter().for_each(|member| member.state().unswept = false);
        let mut orphans: BTreeSet<ObjectId> = members
            .iter()
            .flat_map(|member| member.state().objects().collect::<Vec<_>>())
            .collect();
        orphans.retain(|id| {
            !id.ballot.overtakes(ballot) && keyring.key(id.layout).is_some() && !self.is_held(*id)
        });
        let swept = self.on_each(&members, Work::Survey, PATIENCE, move |member| {
            let id = member.id();
            member
                .tidy(&keyring, &orphans)
                .map_err(|error| member.change_failed(&error))
                .ok()
                .and(id)
        });
        let passed = members.iter().zip(&swept).filter(|(_, answer)| answer.is_none());
        passed.for_each(|(member, _)| member.state().unswept = true);
        members.into_iter().zip(swept).filter_map(|(member, id)| Some((member, id??))).collect()
    }
}
