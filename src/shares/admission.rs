//! Making directories into nodes.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

use super::member::HeaderFile;
use super::names::{self, Claim};
use super::{Cluster, Error, Keyring, Layout, Member, NodeId};
use crate::node::{Site, Work};
use crate::text;

/// Directories that were checked to be new or empty.
pub struct Recruits {
    pub members: Vec<Arc<Member>>,
    /// The folders that were made for each.
    made: Arc<Mutex<BTreeMap<PathBuf, Vec<PathBuf>>>>,
}

fn unusable(member: &Member, problem: impl ToString) -> Error {
    Error::Unusable { path: member.name(), problem: problem.to_string() }
}

impl Member {
    fn check_empty(&self, keyring: &Keyring) -> Result<(), Error> {
        let (names, headers) = match self.read_root() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            listed => listed.map_err(|error| unusable(self, error))?,
        };
        // A reshape of this volume that was killed before it began leaves a header, and no share.
        let abandoned = |file: &HeaderFile| {
            let ours = file
                .content
                .as_ref()
                .map_or(true, |header| Some(header.body.descriptor.volume) == keyring.volume());
            ours && keyring.volume().is_some()
        };
        let has_shares = names.iter().any(|name| names::parse_layout_folder(name).is_some());
        if !headers.is_empty()
            && (has_shares || self.id().is_some() || !headers.iter().all(abandoned))
        {
            return Err(Error::InUse { path: self.name() });
        }
        let left_by_us = |name: &str| {
            keyring.volume().is_some()
                && (names::parse_header(name).is_some() || Claim::parse(name).is_some())
        };
        match names.iter().find(|name| !names::is_litter(name) && !left_by_us(name)) {
            Some(name) => {
                Err(Error::NotEmpty { path: self.name(), example: text::escape(name.as_bytes()) })
            }
            None => Ok(()),
        }
    }
}

impl Cluster {
    /// Runs `job` on each member, and fails with the first that fails or does not answer.
    fn on_all<T: Send + 'static>(
        &self,
        members: &[Arc<Member>],
        job: impl Fn(&Member) -> Result<T, Error> + Send + Sync + 'static,
    ) -> Result<Vec<T>, Error> {
        let answers = self.on_each(members, Work::Survey, self.deadline, job);
        let answer = |(member, answer): (&Arc<Member>, Option<_>)| {
            answer.unwrap_or_else(|| Err(unusable(member, "it does not answer")))
        };
        members.iter().zip(answers).map(answer).collect()
    }

    /// Checks, changing nothing, that the sites are new or empty, distinct, and apart from each
    /// other and from the present nodes.
    pub fn recruit(&self, sites: &[Site]) -> Result<Recruits, Error> {
        let members: Vec<Arc<Member>> = sites.iter().map(|site| self.member_at(site)).collect();
        let keyring = self.keyring();
        self.on_all(&members, move |member| member.check_empty(&keyring))?;

        let present = self
            .members()
            .into_iter()
            .filter(|member| member.id().is_some() && !member.is_unresponsive());
        let all: Vec<Arc<Member>> = members.iter().cloned().chain(present).collect();
        let places = self.on_all(&all, |member| {
            Ok(member.node.backend().resolve().unwrap_or_else(|| member.node.path().into()))
        })?;
        for (new, other) in
            (0..members.len()).flat_map(|new| (new + 1..all.len()).map(move |other| (new, other)))
        {
            if places[new] == places[other] {
                return Err(Error::SameDirectory {
                    first: all[new].name(),
                    second: all[other].name(),
                });
            }
            for (inner, outer) in [(new, other), (other, new)] {
                if places[inner].starts_with(&places[outer]) {
                    return Err(Error::Nested {
                        inner: all[inner].name(),
                        outer: all[outer].name(),
                    });
                }
            }
        }
        self.on_each(&members, Work::Survey, self.deadline, Member::measure_capacity);
        Ok(Recruits { members, made: Arc::default() })
    }

    /// Makes each recruit the node with the id at its place in `ids`, by giving it its headers.
    pub fn install(
        &self,
        recruits: &Recruits,
        ids: &[NodeId],
        layouts: &[Arc<Layout>],
    ) -> Result<(), Error> {
        let assigned: Vec<(PathBuf, NodeId)> = recruits
            .members
            .iter()
            .map(|member| member.node.path().into())
            .zip(ids.iter().copied())
            .collect();
        let (made, keyring, layouts) = (recruits.made.clone(), self.keyring(), layouts.to_vec());
        let copy = self.new_copy();
        let outcome = self.on_all(&recruits.members, move |member| {
            let Some((path, id)) = assigned.iter().find(|(path, _)| path == member.node.path())
            else {
                return Ok(());
            };
            let install = || {
                let folders = member.node.backend().make_root()?;
                made.lock().insert(path.clone(), folders);
                let leftovers = member.remove_root_files()?;
                member.state().headers.clear();
                member.state().own_headers.clear();
                let copy = if leftovers { copy } else { 0 };
                member.complete_headers(&layouts, keyring.features, *id, None, copy)
            };
            install().map_err(|error| unusable(member, error))?;
            member.survey(&keyring);
            let mut state = member.state();
            state.blank = true;
            state.replaced = false;
            state.vouched_for = Some(*id);
            Ok(())
        });
        // A bind mount, or a cloud folder that is mounted twice, shows only now.
        let recount = |_| self.survey(&recruits.members, self.deadline);
        let alone = |member: &&Arc<Member>| {
            let state = member.state();
            state.id.is_some() && state.headers.iter().all(|file| file.genuine)
        };
        let outcome = outcome.map(recount).and_then(|_| {
            let problem = "it does not show what was written to it, so it may be one of the other \
                           directories under another path";
            let mut members = recruits.members.iter().zip(ids);
            let odd = members.find(|(member, id)| !alone(member) || member.id() != Some(**id));
            odd.map_or(Ok(()), |(member, _)| Err(unusable(member, problem)))
        });
        match outcome {
            Ok(()) => recruits.members.iter().for_each(|member| self.enlist(member)),
            Err(_) => self.dismiss(recruits),
        }
        outcome
    }

    /// Takes back all that was written to recruits, and the directories that were made for them.
    pub fn dismiss(&self, recruits: &Recruits) {
        let (made, keyring) = (recruits.made.clone(), self.keyring());
        self.on_each(&recruits.members, Work::Survey, self.deadline, move |member| {
            member.survey(&keyring);
            let _ = member.remove_objects(&[], |_| true).and_then(|()| member.remove_root_files());
            member.survey(&keyring);
        });
        // One after the other, since several may lie in a folder that was made for the first.
        for member in recruits.members.iter().chain(&recruits.members) {
            let folders = made.lock().get(member.node.path()).cloned();
            let unmake = move |member: &Member| {
                member.node.backend().unmake_root(folders.as_deref().unwrap_or(&[]))
            };
            self.on_each(std::slice::from_ref(member), Work::Survey, super::PATIENCE, unmake);
        }
    }
}
