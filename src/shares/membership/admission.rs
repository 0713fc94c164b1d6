//! Making directories into nodes.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

use super::listing::{self, RootListing};
use super::member::{Member, PATIENCE};
use super::{headers, survey, sweep};
use crate::base::text;
use crate::node::{Fence, NodeId, Site, Work, layout_of_shares, names};
use crate::shares::cluster::Cluster;
use crate::shares::error::Error;
use crate::shares::format::{Keyring, Layout};
use crate::shares::inventory::HeaderFile;

/// Directories that were checked to be new or empty.
pub struct NewNodes {
    members: Vec<Arc<Member>>,
    /// The folders that were made for each.
    made: Arc<Mutex<BTreeMap<PathBuf, Vec<PathBuf>>>>,
}

impl NewNodes {
    /// Checks, changing nothing, that the sites are new or empty, distinct, and apart from each
    /// other and from the present nodes.
    pub fn check(cluster: &Cluster, sites: &[Site]) -> Result<Self, Error> {
        let members: Vec<Arc<Member>> = sites.iter().map(|site| cluster.member_at(site)).collect();
        let keyring = cluster.keyring();
        on_all(cluster, &members, move |member| check_empty(member, &keyring))?;
        check_apart(cluster, &members)?;
        cluster.on_each(&members, Work::Survey, cluster.deadline, |member| {
            let capacity =
                member.node.capacity().ok().or_else(|| member.node.setup().capacity_above());
            member.state().traffic.capacity = capacity;
        });
        Ok(Self { members, made: Arc::default() })
    }

    pub fn members(&self) -> &[Arc<Member>] {
        &self.members
    }

    /// Makes each directory the node with the id at its place in `ids`, by giving it its headers.
    pub fn install(
        &self,
        cluster: &Cluster,
        ids: &[NodeId],
        layouts: &[Arc<Layout>],
    ) -> Result<(), Error> {
        assert_eq!(ids.len(), self.members.len(), "each new directory becomes one node");
        let outcome =
            self.write_headers(cluster, ids, layouts).and_then(|()| self.verify(cluster, ids));
        if outcome.is_err() {
            self.uninstall(cluster);
            return outcome;
        }
        for member in &self.members {
            cluster.add(member);
        }
        Ok(())
    }

    fn write_headers(
        &self,
        cluster: &Cluster,
        ids: &[NodeId],
        layouts: &[Arc<Layout>],
    ) -> Result<(), Error> {
        let paths = self.members.iter().map(|member| member.path().to_owned());
        let ids: BTreeMap<PathBuf, NodeId> = paths.zip(ids.iter().copied()).collect();
        let made = self.made.clone();
        let keyring = cluster.keyring();
        let layouts = layouts.to_vec();
        let new_copy = cluster.new_copy();
        let install = move |member: &Member| {
            let id = ids[member.path()];
            let folders = member.node.setup().make_root()?;
            made.lock().insert(member.path().into(), folders);
            // Those were of a directory that did not exist, or of the disk that was here before.
            member.node.forget_errors();
            let had_leftovers = sweep::remove_root_files(member)?;
            member.state().inventory.forget_headers();
            let copy = if had_leftovers { new_copy } else { 0 };
            headers::complete(member, &layouts, keyring.features, id, &[], copy)?;
            survey::one(member, &keyring, survey::Depth::Whole);
            member.state().identity.is_blank = true;
            member.vouch(id);
            io::Result::Ok(())
        };
        let job = move |member: &Member| install(member).map_err(|error| unusable(member, error));
        on_all(cluster, &self.members, job).map(drop)
    }

    /// A bind mount, or a cloud folder that is mounted twice, shows only once it is written to.
    fn verify(&self, cluster: &Cluster, ids: &[NodeId]) -> Result<(), Error> {
        survey::these(cluster, &self.members, cluster.deadline);
        for (member, id) in self.members.iter().zip(ids) {
            let is_alone = member.state().inventory.headers.iter().all(|file| file.genuine);
            if !is_alone || member.id() != Some(*id) {
                let problem = "it does not show what was written to it, so it may be one of the \
                               other directories under another path";
                return Err(unusable(member, problem));
            }
        }
        Ok(())
    }

    /// Takes back all that was written to them, and the directories that were made for them.
    pub fn uninstall(&self, cluster: &Cluster) {
        let keyring = cluster.keyring();
        cluster.on_each(&self.members, Work::Survey, cluster.deadline, move |member| {
            survey::one(member, &keyring, survey::Depth::Whole);
            if sweep::remove_all_objects(member).is_ok() {
                let _ = sweep::remove_root_files(member);
            }
            survey::one(member, &keyring, survey::Depth::Whole);
        });
        // One after the other and twice, since several may lie in a folder that was made for one.
        for member in self.members.iter().chain(&self.members) {
            let folders = self.made.lock().get(member.path()).cloned().unwrap_or_default();
            let unmake = move |member: &Member| member.node.setup().unmake_root(&folders);
            cluster.on_each(std::slice::from_ref(member), Work::Survey, PATIENCE, unmake);
        }
    }
}

fn unusable(member: &Member, problem: impl ToString) -> Error {
    Error::Unusable { path: member.name(), problem: problem.to_string() }
}

/// Runs `job` on each member, and fails with the first that fails or does not answer.
fn on_all<T: Send + 'static>(
    cluster: &Cluster,
    members: &[Arc<Member>],
    job: impl Fn(&Member) -> Result<T, Error> + Send + Sync + 'static,
) -> Result<Vec<T>, Error> {
    let answers = cluster.on_each(members, Work::Survey, cluster.deadline, job);
    let silent = |member| Err(unusable(member, "it does not answer"));
    members.iter().zip(answers).map(|(it, answer)| answer.unwrap_or_else(|| silent(it))).collect()
}

fn check_empty(member: &Member, keyring: &Keyring) -> Result<(), Error> {
    let RootListing { names, headers } = match listing::root(member) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        listed => listed.map_err(|error| unusable(member, error))?,
    };
    let volume = keyring.volume();
    // A reshape of this volume that was killed before it began leaves a header, and no share.
    let is_abandoned = |file: &HeaderFile| match &file.content {
        Ok(header) => Some(header.body.descriptor.volume) == volume,
        Err(_) => volume.is_some(),
    };
    let has_shares = names.iter().any(|name| layout_of_shares(name).is_some());
    let is_node = has_shares || member.id().is_some() || !headers.iter().all(is_abandoned);
    if !headers.is_empty() && is_node {
        return Err(Error::InUse { path: member.name() });
    }
    for name in &names {
        let is_ours = names::is_header(name) || Fence::parse(name).is_some();
        let may_stay = names::is_litter(name) || (is_ours && volume.is_some());
        if !may_stay {
            let example = text::escape(name.as_bytes());
            return Err(Error::NotEmpty { path: member.name(), example });
        }
    }
    Ok(())
}

/// Fails if a new directory is, holds or lies in another, or a present node.
fn check_apart(cluster: &Cluster, new: &[Arc<Member>]) -> Result<(), Error> {
    let present = cluster.members_where(|it| it.id().is_some() && !it.is_unresponsive());
    let all = [new, &present].concat();
    let paths = on_all(cluster, &all, |member| {
        Ok(member.node.setup().resolve().unwrap_or_else(|| member.path().into()))
    })?;
    for one in 0..new.len() {
        for other in one + 1..all.len() {
            if paths[one] == paths[other] {
                let first = all[one].name();
                return Err(Error::SameDirectory { first, second: all[other].name() });
            }
            for (inner, outer) in [(one, other), (other, one)] {
                if paths[inner].starts_with(&paths[outer]) {
                    let inner = all[inner].name();
                    return Err(Error::Nested { inner, outer: all[outer].name() });
                }
            }
        }
    }
    Ok(())
}
