//! Removing all our files from a directory, and no others. It needs no key.
//!
//! The headers go last, so that a run which was cut short can be repeated.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::fault::NodeFault;
use super::listing;
use super::member::{Member, PATIENCE};
use crate::node::{
    Entry, Fence, Folder, Folders, LayoutId, NodeId, ObjectId, Work, layout_of_shares, names,
};
use crate::shares::cluster::Cluster;

/// So many files leave each directory in one step.
const BATCH: usize = 64;

/// A directory that is being emptied.
struct Emptying {
    member: Arc<Member>,
    /// Paths with their sizes, the next one last.
    files: Vec<Entry>,
    failure: Option<NodeFault>,
}

pub struct Erasure<'a> {
    cluster: &'a Cluster,
    directories: Arc<Mutex<Vec<Emptying>>>,
}

impl<'a> Erasure<'a> {
    /// Lists the files. The headers must have been read, and be of one volume.
    pub fn plan(cluster: &'a Cluster) -> Self {
        let members = cluster.members();
        let mut layouts = BTreeSet::new();
        for member in &members {
            let state = member.state();
            let headers = state.inventory.headers.iter();
            layouts.extend(headers.filter_map(|it| it.content_or_guess().map(|_| it.layout)));
        }
        let list = move |member: &Member| our_files(member, &layouts);
        let answers = cluster.on_each(&members, Work::Survey, cluster.deadline, list);
        let directory = |(member, answer)| match outcome(answer) {
            Ok(files) => Emptying { member, files, failure: None },
            Err(failure) => Emptying { member, files: Vec::new(), failure: Some(failure) },
        };
        let directories = members.into_iter().zip(answers).map(directory).collect();
        Self { cluster, directories: Arc::new(Mutex::new(directories)) }
    }

    pub fn remaining_bytes(&self) -> u64 {
        let directories = self.directories.lock();
        let sizes = directories.iter().flat_map(|directory| &directory.files).map(|file| file.size);
        sizes.fold(0, u64::saturating_add)
    }

    fn unfinished(&self) -> Vec<Arc<Member>> {
        let is_open =
            |directory: &&Emptying| directory.failure.is_none() && !directory.files.is_empty();
        self.directories.lock().iter().filter(is_open).map(|it| it.member.clone()).collect()
    }

    pub fn is_done(&self) -> bool {
        self.unfinished().is_empty()
    }

    /// Removes some files from each directory.
    pub fn step(&self) {
        let members = self.unfinished();
        let directories = self.directories.clone();
        let remove = move |member: &Member| {
            for _ in 0..BATCH {
                let Some(file) = of(&mut directories.lock(), member).files.pop() else { break };
                member.node.delete(&[], &file.name)?;
                member.node.note_progress(Work::Survey);
            }
            Ok(())
        };
        let answers = self.cluster.on_each(&members, Work::Survey, self.cluster.deadline, remove);
        for (member, answer) in members.iter().zip(answers) {
            of(&mut self.directories.lock(), member).failure = outcome(answer).err();
        }
    }

    /// The directories that could not be listed or emptied.
    pub fn failures(&self) -> Vec<(Arc<Member>, NodeFault)> {
        let directories = self.directories.lock();
        directories.iter().filter_map(|it| Some((it.member.clone(), it.failure.clone()?))).collect()
    }
}

/// For each member that has any object: the node that its header names, and its newest object.
pub fn newest_objects(cluster: &Cluster) -> Vec<(Arc<Member>, NodeId, ObjectId)> {
    let members = cluster.members();
    let answers = cluster.on_each(&members, Work::Survey, PATIENCE, |member| {
        let root = member.node.list_root().ok()?;
        let listing = member.node.list_objects(&root, Folders::Newest { and: None }).ok()?;
        let newest = listing.copies().map(|file| file.id).max()?;
        Some((member.state().inventory.alleged_id()?, newest))
    });
    let found = |(member, answer): (_, Option<Option<_>>)| {
        answer.flatten().map(|(node, newest)| (member, node, newest))
    };
    members.into_iter().zip(answers).filter_map(found).collect()
}

fn of<'a>(directories: &'a mut [Emptying], member: &Member) -> &'a mut Emptying {
    let found = directories.iter_mut().find(|directory| std::ptr::eq(&*directory.member, member));
    found.expect("every member is being emptied")
}

fn outcome<T>(answer: Option<io::Result<T>>) -> Result<T, NodeFault> {
    answer.ok_or(NodeFault::Silent)?.map_err(|error| NodeFault::from(&error))
}

/// None, unless the directory shows one of the volume's `layouts`. The first to go is last.
fn our_files(member: &Member, layouts: &BTreeSet<LayoutId>) -> io::Result<Vec<Entry>> {
    let root = listing::root(member)?.names;
    let layout_of = |name: &String| {
        let header = names::parse_header(name).map(|(layout, _)| layout);
        header.or(layout_of_shares(name))
    };
    if !root.iter().filter_map(layout_of).any(|layout| layouts.contains(&layout)) {
        return Ok(Vec::new());
    }
    let small = |name: String| Entry { name, size: 0 };
    let headers = root.iter().filter(|name| names::is_header(name));
    let mut files: Vec<Entry> = headers.cloned().map(small).collect();
    for name in root {
        if let Some(layout) = names::parse_layout_folder(&name) {
            let entries = member.node.list(&name, false)?;
            let folders: Vec<_> =
                entries.iter().filter_map(|entry| Folder::parse(layout, &entry.name)).collect();
            if layouts.contains(&layout) || !folders.is_empty() {
                files.push(small(name));
            }
            for folder in folders {
                files.push(small(folder.path()));
                files.extend(objects_in(member, folder)?);
            }
        } else if Fence::parse(&name).is_some() || layout_of_shares(&name).is_some() {
            files.push(small(name));
        }
    }
    Ok(files)
}

fn objects_in(member: &Member, folder: Folder) -> io::Result<Vec<Entry>> {
    let mut entries = member.node.list(&folder.path(), true)?;
    for entry in &mut entries {
        entry.name = format!("{}/{}", folder.path(), entry.name);
    }
    entries.retain(|entry| names::parse_object_path(&entry.name).is_some());
    Ok(entries)
}
