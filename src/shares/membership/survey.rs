//! Looking at a directory: which node it is, and which of our files it holds.
//!
//! A directory is believed to be a node only on the strength of a tag that is bound to that node:
//! a header's, a share's or a fence's. That is enough to read it. `quarantine.rs` has what it takes to
//! be written to.

use std::cmp::Reverse;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::fault::NodeFault;
use super::health::Event;
use super::identity::IdentityProof;
use super::listing::{self, RootListing};
use super::member::{Member, PATIENCE};
use crate::base::Bell;
use crate::node::{Fence, Folders, LayoutId, Listing, NodeId, ObjectId, StoredCopy, Work};
use crate::shares::broadcast::POLL;
use crate::shares::cluster::Cluster;
use crate::shares::format::{Keyring, Layout, RECORD_BYTES, TagPosition};
use crate::shares::inventory::{Inventory, LeftOut};

/// How many files are tried for one that tells who a node without a good header is.
const MAX_WITNESSES: usize = 8;

/// How much of a node a survey lists.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Depth {
    Whole,
    /// Its newest folders. The others count as unlisted.
    Newest,
    /// Its newest folders and one other. What is known of the rest stays.
    Sample,
}

/// Surveys these members, and returns those that answered in time.
pub fn these(cluster: &Cluster, members: &[Arc<Member>], patience: Duration) -> Vec<Arc<Member>> {
    after_change(cluster, members, patience, |_, _| Ok(()))
}

pub fn all(cluster: &Cluster, patience: Duration) -> Vec<Arc<Member>> {
    these(cluster, &cluster.members(), patience)
}

/// Looks at every node, at a cost that does not grow with the volume.
pub fn sample(cluster: &Cluster) {
    let keyring = cluster.keyring();
    let look = move |member: &Member| one(member, &keyring, Depth::Sample);
    cluster.on_each(&cluster.members(), Work::Survey, PATIENCE, look);
    examine_moved(cluster, &cluster.members());
}

/// Finds the newest share with a right tag on those of the members that are not at their node's
/// place. It tells a node that has moved from a copy that was replaced, and from a stolen header.
pub fn examine_moved(cluster: &Cluster, members: &[Arc<Member>]) {
    let places = cluster.places();
    let mut moved = members.to_vec();
    moved.retain(|member| {
        let node = member.id().filter(|node| places.of(*node).is_some());
        node.is_some() && places.holder(member.path()) != node
    });
    if moved.is_empty() {
        return;
    }
    let keyring = cluster.keyring();
    cluster.on_each(&moved, Work::Survey, PATIENCE, move |member| {
        let Some(node) = member.id() else { return };
        if let Some(witness) = newest_share(member, &keyring, node) {
            let is_replaced = places.is_superseded(node, witness.into());
            member.state().identity.set_witness(witness, is_replaced);
        }
    });
}

fn newest_share(member: &Member, keyring: &Keyring, node: NodeId) -> Option<ObjectId> {
    let state = member.state();
    let known = state.identity.witness();
    if known == state.files().newest() {
        return known;
    }
    let mut ids: Vec<ObjectId> = state.files().objects().collect();
    ids.sort_unstable();
    let live = ids.into_iter().rev().filter(|id| keyring.layout(id.layout).is_some());
    let files: Vec<StoredCopy> =
        live.flat_map(|id| state.files().copies(id)).take(MAX_WITNESSES).collect();
    drop(state);
    let is_its_own = |file: &&StoredCopy| {
        keyring.layout(file.id.layout).and_then(|it| owner_of(member, it, file)) == Some(node)
    };
    files.iter().find(is_its_own).map(|file| file.id)
}

/// Lists the unlisted folders for this serial and later ones. Says whether there were any.
pub fn down_to(cluster: &Cluster, serial: u64) -> bool {
    let mut any = false;
    while list_next(cluster, serial) {
        any = true;
    }
    any
}

/// Lists one more folder on each node that has unlisted ones. Says whether any had.
pub fn list_more(cluster: &Cluster) -> bool {
    list_next(cluster, 0)
}

fn list_next(cluster: &Cluster, serial: u64) -> bool {
    let next = move |member: &Member| {
        member.state().files().unlisted().next().filter(|folder| folder.reaches(serial))
    };
    let members = cluster.members_where(|it| next(it).is_some() && !it.is_stalled(Work::Survey));
    if members.is_empty() {
        return false;
    }
    let keyring = cluster.keyring();
    cluster.on_each(&members, Work::Survey, PATIENCE, move |member| {
        if next(member).is_some_and(|folder| listing::fill_in(member, folder).is_err()) {
            one(member, &keyring, Depth::Whole);
        }
    });
    true
}

/// Whether all folders are listed, on the nodes that answer.
pub fn is_complete(cluster: &Cluster) -> bool {
    let is_done =
        |it: &Arc<Member>| it.is_stalled(Work::Survey) || it.state().files().is_complete();
    cluster.members().iter().all(is_done)
}

/// Lists only the objects from this serial on, on the nodes that are present. It is for a follower.
pub fn from_serial(cluster: &Cluster, serial: u64) {
    let members = cluster.members_where(|member| member.id().is_some());
    cluster.on_each(&members, Work::Survey, PATIENCE, move |member| {
        let since = member.state().files().additions();
        let root = member.node.list_root();
        match root.and_then(|root| member.node.list_objects(&root, Folders::From(serial))) {
            Ok(listing) => {
                _ = member.state().inventory.files.replace(listing, since, LeftOut::Kept)
            }
            Err(_) => member.report(Event::Surprised),
        }
    });
    if members.iter().any(|member| member.needs_survey()) {
        cluster.wakeup.ring();
    }
}

/// Runs `change` on each member and surveys it afterwards. Returns those that answered in time.
pub(super) fn after_change(
    cluster: &Cluster,
    members: &[Arc<Member>],
    patience: Duration,
    change: impl Fn(&Member, &Keyring) -> io::Result<()> + Send + Sync + 'static,
) -> Vec<Arc<Member>> {
    let keyring = cluster.keyring();
    let depth = if cluster.lists_only_newest() { Depth::Newest } else { Depth::Whole };
    let answers = cluster.on_each(members, Work::Survey, patience, move |member| {
        let outcome = change(member, &keyring);
        one(member, &keyring, depth);
        if let Err(error) = outcome {
            member.change_failed(&error);
        }
    });
    let answered = members.iter().zip(answers).filter(|(_, answer)| answer.is_some());
    let answered: Vec<_> = answered.map(|(member, _)| member.clone()).collect();
    examine_moved(cluster, &answered);
    answered
}

/// Makes an attempt, and another if it fails and a member that was silent turns out to be a node
/// within its whole deadline. A disk that spins up may be all that was lacking.
pub fn with_silent_if_needed<T, E>(
    cluster: &Cluster,
    mut attempt: impl FnMut() -> Result<T, E>,
) -> Result<T, E> {
    // One that has answered late may not have been asked since.
    let silent = cluster.members_where(|member| {
        let is_unresponsive = member.is_unresponsive();
        let identity = &member.state().identity;
        is_unresponsive || (identity.id().is_none() && identity.problem.is_none())
    });
    attempt().or_else(|error| {
        let answered = these(cluster, &silent, cluster.deadline);
        if answered.iter().any(|member| member.id().is_some()) { attempt() } else { Err(error) }
    })
}

/// Waits for the members outside the write set that are still at a job, until each has had its
/// whole deadline. If they are `needed`, a write that we have given up on gets another: it may have
/// lain behind what a process before us had sent. Says whether there were any.
pub fn await_stragglers(cluster: &Cluster, needed: bool) -> bool {
    let runtime = &*cluster.runtime;
    let deadline = cluster.deadline;
    let is_straggling = |member: &Arc<Member>| {
        let within = |work, limit| member.node.stalled_for(work).is_some_and(|it| it < limit);
        let for_writes = if needed { 2 * deadline } else { deadline };
        !member.takes_writes()
            && (within(Work::Survey, deadline) || within(Work::Write, for_writes))
    };
    let end = runtime.now() + deadline;
    let mut any = false;
    while runtime.now() < end && cluster.members().iter().any(is_straggling) {
        runtime.wait(&Bell::default(), runtime.now() + POLL);
        any = true;
    }
    any
}

/// Brings the member's state up to date. Runs as a [`Work::Survey`] job.
pub(super) fn one(member: &Member, keyring: &Keyring, depth: Depth) {
    if depth != Depth::Sample {
        member.report(Event::SurveyBegun);
    }
    let outcome = take_inventory(member, keyring, depth);
    let state = &mut *member.state();
    state.identity.problem = outcome.as_ref().err().map(NodeFault::from);
    if member.node.stalled_for(Work::Read).is_none() {
        state.traffic.allow_probe();
    }
    let proved = outcome.unwrap_or(None);
    if proved.map(|(_, id)| id) != state.identity.id() {
        if state.identity.id().is_some() {
            let cause = state.identity.problem.as_ref().map(|it| format!(": {it}"));
            log::warn!("the node in {} is gone{}", member.name(), cause.unwrap_or_default());
        }
        state.health.apply(Event::IdentityChanged);
    }
    match proved {
        Some((proof, id)) => state.identity.set_proved(proof, id),
        None => {
            state.identity.set_absent(newest_described(&state.inventory, keyring));
            state.inventory.files.forget_all();
            state.traffic.capacity = None;
        }
    }
}

/// The object with the highest floor in a layout that a header says is of this volume.
fn newest_described(inventory: &Inventory, keyring: &Keyring) -> Option<ObjectId> {
    let headers = inventory.headers.iter().flat_map(|file| &file.content);
    let descriptors = headers.map(|header| &header.body.descriptor);
    let layouts: Vec<LayoutId> =
        descriptors.filter(|it| Some(it.volume) == keyring.volume()).map(|it| it.id).collect();
    inventory.files.objects().filter(|id| layouts.contains(&id.layout)).max_by_key(|id| id.floor)
}

fn take_inventory(
    member: &Member,
    keyring: &Keyring,
    depth: Depth,
) -> io::Result<Option<(IdentityProof, NodeId)>> {
    let wanted = match depth {
        Depth::Whole => Folders::From(0),
        Depth::Newest => Folders::Newest { and: None },
        Depth::Sample => Folders::Newest { and: member.state().inventory.files.next_to_check() },
    };
    let mut root = listing::root(member)?;
    let since = member.state().files().additions();
    let listing = member.node.list_objects(&root.names, wanted)?;
    let proved = identify(member, keyring, &root, &listing);
    let id = proved.map(|(_, id)| id);
    for file in &mut root.headers {
        let proves = file.content.as_ref().ok().and_then(|header| keyring.node_proved_by(header));
        file.genuine = id.is_some() && proves == id;
    }
    member.measure_capacity();
    let mut state = member.state();
    let is_known = depth == Depth::Sample && id == state.identity.id();
    let left_out = if is_known { LeftOut::Kept } else { LeftOut::Forgotten };
    state.inventory.replace(root.headers, listing, since, left_out);
    drop(state);
    review_fences(member, keyring, id, &root.names);
    Ok(proved)
}

/// Takes in the `names` that are in the directory now, and says whether our fence still stands.
pub(in crate::shares) fn review_fences(
    member: &Member,
    keyring: &Keyring,
    id: Option<NodeId>,
    names: &[String],
) -> bool {
    let known = member.state().inventory.fences().clone();
    let is_genuine = |fence: &Fence| {
        id.is_some_and(|id| known.contains(fence) || keyring.is_genuine_fence(id, fence))
    };
    let fences = names.iter().filter_map(|name| Fence::parse(name)).filter(is_genuine).collect();
    let state = &mut *member.state();
    state.inventory.set_fences(fences);
    let Some(ours) = state.health.fence() else { return false };
    let fences = state.inventory.fences();
    let has_header = state.inventory.headers.iter().any(|file| names.contains(&file.name));
    if fences.iter().any(|fence| fence.epoch.overtakes(ours.epoch)) {
        state.health.apply(Event::Overtaken);
    } else if !fences.contains(&ours) || !has_header {
        state.health.apply(Event::FenceLost);
    }
    state.takes_writes()
}

/// A live layout knows best, should the directory have been reused as another node.
fn identify(
    member: &Member,
    keyring: &Keyring,
    root: &RootListing,
    listing: &Listing,
) -> Option<(IdentityProof, NodeId)> {
    let by_header = |live: bool| {
        let files = root.headers.iter().filter(|it| keyring.layout(it.layout).is_some() == live);
        files.filter_map(|file| keyring.node_proved_by(file.content_or_guess()?)).max()
    };
    if let Some(id) = by_header(true).or_else(|| identify_by_share(member, keyring, root, listing))
    {
        return Some((IdentityProof::Live, id));
    }
    let id = by_header(false).or_else(|| identify_by_fence(keyring, root))?;
    Some((IdentityProof::Weak, id))
}

fn identify_by_share(
    member: &Member,
    keyring: &Keyring,
    root: &RootListing,
    listing: &Listing,
) -> Option<NodeId> {
    let mut files: Vec<&StoredCopy> = listing.copies().collect();
    files.sort_by_key(|file| Reverse(file.id));
    let witnesses =
        files.into_iter().filter_map(|file| Some((file, keyring.layout(file.id.layout)?)));
    let mut owners =
        witnesses.take(MAX_WITNESSES).filter_map(|(file, layout)| owner_of(member, layout, file));
    // Single files of another node may have been put here.
    owners.find(|node| root.headers.is_empty() || root.headers.iter().any(|it| it.node == *node))
}

/// The node whose tag the file's first share has.
fn owner_of(member: &Member, layout: &Layout, file: &StoredCopy) -> Option<NodeId> {
    let mut record = [0; RECORD_BYTES];
    member.node.read_object(file, 0, &mut record).ok()?;
    let key = layout.object_key(file.id);
    let is_its_slot = |&slot: &usize| key.verify(TagPosition::Share { slot, stripe: 0 }, &record);
    layout.all().iter().find(is_its_slot).map(|slot| layout.nodes()[slot])
}

fn identify_by_fence(keyring: &Keyring, root: &RootListing) -> Option<NodeId> {
    let fences: Vec<Fence> =
        root.names.iter().filter_map(|name| Fence::parse(name)).take(MAX_WITNESSES).collect();
    let mut nodes = keyring.live.iter().flat_map(|layout| layout.nodes()).copied();
    nodes.find(|node| fences.iter().any(|fence| keyring.is_genuine_fence(*node, fence)))
}
