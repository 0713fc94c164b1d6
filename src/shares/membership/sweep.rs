//! Deleting files that nothing needs.
//!
//! What has a handle is needed. That holds only once this process has an acknowledged commit of
//! its own, so only what is told which files to delete may be called before. [`write_set`] must also wait
//! until the objects of earlier states have their handles.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::health::Event;
use super::listing::{self, RootListing};
use super::member::{Member, PATIENCE};
use crate::node::{Epoch, Fence, Folder, NodeId, ObjectId, Work, names};
use crate::shares::changed::Changed;
use crate::shares::cluster::Cluster;
use crate::shares::format::Keyring;
use crate::shares::inventory::{HEADER_COPIES, Inventory};

/// One sweep spends about this long on a pile of folders or fences, and leaves the rest to the next.
const TIDYING_TIME: Duration = Duration::from_secs(2);

/// Whether [`delete_dropped`] would free anything.
pub fn has_dropped(cluster: &Cluster) -> bool {
    !cluster.is_on_hold() && cluster.handles.has_dropped()
}

/// Deletes the files of objects whose last handle has gone.
pub fn delete_dropped(cluster: &Cluster) {
    delete(cluster, cluster.handles.take_dropped(|_| true), true);
}

/// The same, without waiting for the nodes.
pub fn begin_deleting_dropped(cluster: &Cluster) {
    delete(cluster, cluster.handles.take_dropped(|_| true), false);
}

/// Deletes what this writer's failed attempts left behind. No state refers to those objects.
pub fn delete_failed(cluster: &Cluster, writer: u64) {
    delete(cluster, cluster.handles.take_dropped(|id| id.epoch.writer == writer), true);
}

/// Deletes those of these objects that have no handle. The caller knows that no state needs them.
pub fn delete_unheld(cluster: &Cluster, ids: impl IntoIterator<Item = ObjectId>) {
    delete(cluster, ids.into_iter().filter(|id| !cluster.handles.is_held(*id)).collect(), true);
}

/// Leaves these members one of their largest files of the object.
pub fn delete_all_but_one_copy(cluster: &Cluster, members: &[Arc<Member>], id: ObjectId) {
    cluster.on_each(members, Work::Remove, PATIENCE, move |member| {
        let Some(guards) = member.state().guards() else { return };
        let mut copies: Vec<_> = member.state().files().copies(id).collect();
        copies.sort_by_key(|file| Reverse(file.size));
        let remove = |copy| member.remove_copy(&guards, copy);
        if let Err(error) = copies.iter().skip(1).try_for_each(remove) {
            member.change_failed(&error);
        }
    });
}

/// For a process that deletes nothing, but whose objects come and go.
pub fn forget_dropped(cluster: &Cluster) {
    cluster.handles.take_dropped(|_| true);
}

fn delete(cluster: &Cluster, ids: Vec<ObjectId>, wait: bool) {
    let mut members = cluster.write_set();
    // What a node misses here is swept when it is back, or when the hold has ended.
    let misses = |member: &mut Arc<Member>| cluster.is_on_hold() || member.is_stalled(Work::Remove);
    if ids.is_empty() && !wait {
        return;
    }
    for member in members.extract_if(.., misses) {
        member.state().inventory.ask_for_sweep(Changed::Only(ids.iter().copied().collect()));
    }
    let job = Arc::new(move |member: &Member| {
        let Some(guards) = member.state().guards() else { return };
        match remove_with_folders(member, &guards, &ids) {
            Ok(()) => member.measure_capacity(),
            Err(error) => member.change_failed(&error),
        }
    });
    if wait {
        cluster.on_each(&members, Work::Remove, PATIENCE, move |member| job(member));
        return;
    }
    for member in members {
        let job = job.clone();
        member.submit(Work::Remove, move |member| job(member), drop);
    }
}

/// Has the next sweep look at every object on the write set.
pub fn ask_for_all(cluster: &Cluster) {
    for member in cluster.write_set() {
        member.state().inventory.ask_for_sweep(Changed::All);
    }
}

/// The members of the write set that may hold files which nothing needs.
pub fn unswept(cluster: &Cluster) -> Vec<Arc<Member>> {
    cluster.members_where(|member| {
        let state = member.state();
        state.takes_writes() && state.inventory.needs_sweep() && !cluster.is_on_hold()
    })
}

/// Deletes what the write set has missed deleting or newly shown, if it has no handle. Objects of a later writer than
/// `epoch`, and of layouts that we do not know, are never touched. Returns the members on which it
/// got through, each with the node that it was.
pub fn write_set(cluster: &Cluster, epoch: Epoch) -> Vec<(Arc<Member>, NodeId)> {
    let keyring = cluster.keyring();
    let members = cluster.write_set();
    let mut orphans = BTreeSet::new();
    for member in &members {
        let inventory = &mut member.state().inventory;
        match inventory.begin_sweep() {
            Changed::All => orphans.extend(inventory.files.objects()),
            Changed::Only(suspects) => orphans.extend(suspects),
        }
    }
    orphans.retain(|id| {
        let is_ours = !id.epoch.overtakes(epoch) && keyring.key(id.layout).is_some();
        is_ours && !cluster.handles.is_held(*id)
    });
    let answers = cluster.on_each(&members, Work::Survey, PATIENCE, move |member| {
        let id = member.id();
        tidy(member, &keyring, &orphans).inspect_err(|error| member.change_failed(error)).ok()?;
        id
    });
    let mut swept = Vec::new();
    for (member, answer) in members.into_iter().zip(answers) {
        match answer {
            Some(Some(id)) => swept.push((member, id)),
            Some(None) => {}
            None => member.state().inventory.ask_for_sweep(Changed::All),
        }
    }
    swept
}

/// Removes the `orphans`, earlier fences, and headers that are damaged, replaced or of no live
/// layout. A node that is in no live layout is emptied of our files.
fn tidy(member: &Member, keyring: &Keyring, orphans: &BTreeSet<ObjectId>) -> io::Result<()> {
    let state = member.state();
    let (Some(id), Some(guards), Some(ours)) =
        (state.identity.id(), state.guards(), state.health.fence())
    else {
        return Ok(());
    };
    let fences = state.inventory.fences().iter();
    let spent_fences: Vec<Fence> = fences.filter(|it| it.is_spent_beside(ours)).copied().collect();
    let spent_headers = spent_headers(&state.inventory, keyring, id);
    drop(state);

    remove_objects(member, &guards, orphans)?;
    if !keyring.has_node(id) {
        return empty_if_bare(member);
    }
    remove_headers(member, ours, &spent_headers)?;
    let guards = [ours.name()];
    let start = member.node.now();
    for fence in spent_fences.iter().take_while(|_| has_time(member, start)) {
        member.node.delete(&guards, &fence.name())?;
        member.node.note_progress(Work::Survey);
        member.state().inventory.forget_fence(fence);
    }
    member.measure_capacity();
    Ok(())
}

/// Removes the `spent` headers, as long as all the others are there: a writer that we have
/// overtaken may have swept just those that we mean to keep.
fn remove_headers(member: &Member, ours: Fence, spent: &[String]) -> io::Result<()> {
    let mut state = member.state();
    // They are forgotten first, so that no other change takes one of them as its guard.
    state.inventory.headers.retain(|file| !spent.contains(&file.name));
    let mut guards: Vec<String> =
        state.inventory.headers.iter().map(|file| file.name.clone()).collect();
    guards.push(ours.name());
    drop(state);
    // The bad ones go last: they show that a good one which is not ours may be unsynced.
    spent.iter().try_for_each(|name| member.node.delete(&guards, name))
}

/// None, unless the node has lasting headers of every live layout that it is in.
fn spent_headers(inventory: &Inventory, keyring: &Keyring, id: NodeId) -> Vec<String> {
    let mut spent: Vec<String> = inventory.headers.iter().map(|it| it.name.clone()).collect();
    for layout in keyring.live.iter().filter(|layout| layout.slot_of(id).is_some()) {
        let lasting = inventory.lasting_headers(layout, keyring.features);
        if lasting.len() < HEADER_COPIES {
            return Vec::new();
        }
        spent.retain(|name| lasting.iter().all(|file| file.name != *name));
    }
    spent
}

/// Makes a node that holds no object any more into a plain directory.
fn empty_if_bare(member: &Member) -> io::Result<()> {
    if member.may_have_shares(|_| true) {
        return Ok(());
    }
    member.report(Event::IdentityChanged);
    remove_root_files(member)?;
    let mut state = member.state();
    state.identity.forget();
    state.inventory.forget_headers();
    Ok(())
}

/// Removes all fences, empty folders and headers, the headers last. Says whether there were any.
pub(super) fn remove_root_files(member: &Member) -> io::Result<bool> {
    let RootListing { mut names, headers } = listing::root(member)?;
    names.retain(|name| Fence::parse(name).is_some() || names::parse_layout_folder(name).is_some());
    names.extend(headers.into_iter().map(|file| file.name));
    for name in &names {
        member.node.delete(&[], name)?;
    }
    Ok(!names.is_empty())
}

/// For a directory that has only just been made a node.
pub(super) fn remove_all_objects(member: &Member) -> io::Result<()> {
    let ids = member.state().files().objects().collect();
    remove_objects(member, &[], &ids)
}

/// Removes these objects, and then the folders of ours that hold nothing.
fn remove_objects(member: &Member, guards: &[String], ids: &BTreeSet<ObjectId>) -> io::Result<()> {
    for id in ids {
        remove_object(member, guards, *id)?;
    }
    let empty = member.state().files().empty_folders();
    let start = member.node.now();
    for folder in empty.into_iter().take_while(|_| has_time(member, start)) {
        remove_if_empty(member, guards, folder)?;
    }
    let bare = member.state().inventory.files.take_bare_layouts();
    for layout in bare {
        member.remove(guards, &layout.to_string())?;
        member.node.note_progress(Work::Survey);
    }
    Ok(())
}

/// Removes these objects, and the folders that this empties.
fn remove_with_folders(member: &Member, guards: &[String], ids: &[ObjectId]) -> io::Result<()> {
    for id in ids {
        remove_object(member, guards, *id)?;
    }
    for folder in ids.iter().map(|id| Folder::of(*id)).collect::<BTreeSet<_>>() {
        remove_if_empty(member, guards, folder)?;
    }
    Ok(())
}

fn remove_object(member: &Member, guards: &[String], id: ObjectId) -> io::Result<()> {
    let copies: Vec<_> = member.state().files().copies(id).collect();
    for file in copies {
        member.remove_copy(guards, &file)?;
        member.node.note_progress(Work::Remove);
        member.node.note_progress(Work::Survey);
    }
    Ok(())
}

/// Removes a folder of objects if it holds none, and its layout's folder if that was the last.
fn remove_if_empty(member: &Member, guards: &[String], folder: Folder) -> io::Result<()> {
    if !member.state().files().is_empty_folder(folder) {
        return Ok(());
    }
    member.remove(guards, &folder.path())?;
    member.node.note_progress(Work::Survey);
    member.state().inventory.files.forget_folder_if_empty(folder);
    if member.state().files().has_folder_in(folder.layout) {
        return Ok(());
    }
    member.remove(guards, &folder.layout.to_string())
}

/// Whether there is time for more tidying that began at `start`. If not, another sweep is due.
fn has_time(member: &Member, start: Duration) -> bool {
    let has_time = member.node.now() < start + TIDYING_TIME;
    if !has_time {
        member.state().inventory.ask_for_sweep(Changed::NONE);
    }
    has_time
}
