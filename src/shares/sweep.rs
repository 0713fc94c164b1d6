//! Deleting files that nothing needs. The caller must hold an acknowledged commit of its own:
//! only then do its handles say what the volume needs.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::names::{self, Claim};
use super::{Ballot, Cluster, Keyring, Member, NodeId, ObjectId, PATIENCE, Writes};
use crate::node::Work;

/// One sweep spends about this long on a pile of folders or claims, and leaves the rest to the next.
const TIDYING_TIME: Duration = Duration::from_secs(2);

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

    /// Removes a folder of objects if it holds none, and its layout's folder if that was the last.
    fn remove_if_empty(&self, guards: &[String], folder: &str) -> io::Result<()> {
        if self.state().folders.get(folder) != Some(&0) {
            return Ok(());
        }
        self.node.remove(guards, folder)?;
        self.node.note_progress(Work::Survey);
        let mut state = self.state();
        if state.folders.get(folder) == Some(&0) {
            state.folders.remove(folder);
        }
        let Some((layout, _)) = folder.split_once('/') else { return Ok(()) };
        let next = state.folders.range(layout.to_owned()..).next();
        let is_in_use = next.is_some_and(|(other, _)| other.starts_with(layout));
        drop(state);
        if is_in_use { Ok(()) } else { self.node.remove(guards, layout) }
    }

    /// Removes these objects, and the folders that this empties.
    fn remove_with_folders(&self, guards: &[String], ids: &[ObjectId]) -> io::Result<()> {
        ids.iter().try_for_each(|id| self.remove_object(guards, *id))?;
        let folders: BTreeSet<String> = ids.iter().map(|id| names::object_folder(*id)).collect();
        folders.iter().try_for_each(|folder| self.remove_if_empty(guards, folder))
    }

    /// Whether there is time for more tidying that began at `start`. If not, another sweep is due.
    fn has_time(&self, start: Duration) -> bool {
        let has_time = self.node.now() < start + TIDYING_TIME;
        self.state().unswept |= !has_time;
        has_time
    }

    /// Removes the chosen objects, and then the folders of ours that hold nothing.
    pub(super) fn remove_objects(
        &self,
        guards: &[String],
        chosen: impl Fn(ObjectId) -> bool,
    ) -> io::Result<()> {
        let doomed: Vec<ObjectId> = self.state().objects().filter(|id| chosen(*id)).collect();
        doomed.into_iter().try_for_each(|id| self.remove_object(guards, id))?;
        let state = self.state();
        let empty = state.folders.iter().filter(|(_, count)| **count == 0);
        let empty: Vec<String> = empty.map(|(folder, _)| folder.clone()).collect();
        drop(state);
        let start = self.node.now();
        for folder in empty.iter().take_while(|_| self.has_time(start)) {
            self.remove_if_empty(guards, folder)?;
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
        let is_spent = |claim: &&Claim| **claim != ours && !claim.ballot.overtakes(ours.ballot);
        let spent_claims: Vec<Claim> = state.claims.iter().filter(is_spent).copied().collect();
        let mut spent_headers = Vec::new();
        if layouts.iter().all(|it| state.has_lasting_headers(it.id(), keyring.features)) {
            let lasting = layouts.iter().map(|it| state.lasting_headers(it.id(), keyring.features));
            let needed: Vec<&String> = lasting.flatten().map(|file| &file.name).collect();
            spent_headers.extend(state.headers.iter().map(|file| file.name.clone()));
            spent_headers.retain(|name| !needed.contains(&name));
        }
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
        // The bad ones go last: they show that a good one which is not ours may be unsynced.
        for name in spent_headers {
            self.node.remove(&guards[1..], &name)?;
            self.state().headers.retain(|file| file.name != name);
        }
        let start = self.node.now();
        for claim in spent_claims.iter().take_while(|_| self.has_time(start)) {
            self.node.remove(&guards[1..], &claim.name())?;
            self.node.note_progress(Work::Survey);
            self.state().claims.remove(claim);
        }
        self.measure_capacity();
        Ok(())
    }
}

impl Cluster {
    pub fn has_dropped(&self) -> bool {
        !self.is_on_hold() && !self.dropped.lock().is_empty()
    }

    /// Deletes what this writer's failed attempts left behind. Unlike all else here, that needs no
    /// acknowledged commit: no state refers to those objects.
    pub fn delete_failed(&self, writer: u64) {
        let is_own = |id: &mut ObjectId| id.ballot.writer == writer;
        let own = self.dropped.lock().extract_if(.., is_own).collect();
        self.delete(own, true);
    }

    /// Deletes the files of objects whose last handle has gone. It waits for that only if asked to.
    pub fn delete_dropped(&self, wait: bool) {
        let dropped = std::mem::take(&mut *self.dropped.lock());
        self.delete(dropped, wait);
    }

    fn delete(&self, mut dropped: Vec<ObjectId>, wait: bool) {
        dropped.retain(|id| !self.is_held(*id));
        let mut members = self.members();
        members.retain(|member| member.state().is_claimed());
        if self.is_on_hold() {
            return members.iter().for_each(|member| member.state().unswept = true);
        }
        if dropped.is_empty() && !wait {
            return;
        }
        let delete = Arc::new(move |member: &Member| {
            let Some(guards) = member.state().guards() else { return };
            match member.remove_with_folders(&guards, &dropped) {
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
            state.is_claimed() && state.unswept && !self.is_on_hold()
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
