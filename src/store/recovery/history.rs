//! Which commit is the volume's state, and whether a node holds another history.
//!
//! Commits are ordered by epoch and serial. The newest that decodes is the state, provided that
//! nothing newer can have been acknowledged. Two things are checked for that:
//! - each newer commit is lacking on a present node of its own write set;
//! - no file's name tells of an acknowledged commit with a higher serial.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::replay;
use crate::shares::{
    Cluster, Kind, Layout, LayoutId, Member, NodeFault, Object, ObjectId, Slots, check, get,
    survey, unlock,
};
use crate::store::error::Error;
use crate::store::format::{CommitId, Note, Root};

/// How many files are looked into for proof of a newer history.
const MAX_WITNESSES: usize = 8;

/// A commit that decodes.
pub struct Head {
    pub object: Arc<Object>,
    pub note: Note,
    pub data: Vec<u8>,
    /// A newer commit was found that had not been acknowledged.
    pub dropped_newer: bool,
    /// A node that was to get it lacks it. If it no longer decoded, the one before would count.
    pub is_unfinished: bool,
}

impl Head {
    /// The layout that it is stored in, and the one that it announces. Fails if this program may
    /// not write after it.
    pub fn layouts_to_fence(&self) -> Result<[LayoutId; 2], Error> {
        let (root, _) = Root::parse(&self.data)?;
        root.check_writable()?;
        Ok([self.object.id.layout, root.layout])
    }
}

/// Every object that a present node is known to have.
pub fn listed(cluster: &Cluster, chosen: impl Fn(&ObjectId) -> bool) -> BTreeSet<ObjectId> {
    let mut objects = BTreeSet::new();
    for member in cluster.members() {
        let state = member.state();
        if !state.is(NodeFault::Forked) {
            objects.extend(state.files().objects().filter(&chosen));
        }
    }
    objects
}

/// The commits among those, the newest first.
pub fn commits(cluster: &Cluster) -> impl Iterator<Item = ObjectId> {
    listed(cluster, |id| id.kind == Kind::Commit).into_iter().rev()
}

/// The newest state on the nodes, as their last survey saw them.
pub fn newest(cluster: &Cluster) -> Result<Head, Error> {
    let head = loop {
        let found = newest_of(cluster, |_| true);
        // All that could speak against a commit has a serial above its floor.
        let floor = found.as_ref().ok().and_then(Option::as_ref).map_or(0, |it| it.object.id.floor);
        if !survey::down_to(cluster, floor) {
            break found?;
        }
    };
    refuse_if_outdated(
        cluster,
        head.as_ref().map_or(CommitId::NONE, |head| head.object.id.into()),
    )?;
    head.ok_or_else(|| Error::NoCommit { notes: unlock::absence_notes(cluster) })
}

/// Fails unless `head` is still the newest state, commits of this process aside.
pub fn confirm(cluster: &Cluster, head: CommitId, writer: u64) -> Result<(), Error> {
    let is_news = |id: &ObjectId| {
        id.epoch.writer != writer && (id.epoch, id.serial) > (head.epoch, head.serial)
    };
    match newest_of(cluster, is_news)? {
        Some(_) => Err(Error::Outdated),
        None => refuse_if_outdated(cluster, head),
    }
}

fn newest_of(
    cluster: &Cluster,
    considered: impl Fn(&ObjectId) -> bool,
) -> Result<Option<Head>, Error> {
    let mut dropped_newer = false;
    for id in listed(cluster, |id| id.kind == Kind::Commit && considered(id)).into_iter().rev() {
        let Ok(layout) = cluster.layout(id.layout) else { continue };
        match judge(cluster, &layout, id)? {
            Some(head) => return Ok(Some(Head { dropped_newer, ..head })),
            None => dropped_newer = true,
        }
    }
    Ok(None)
}

/// The commit if it decodes, and `None` if it was never acknowledged. Fails if it may have been.
fn judge(cluster: &Cluster, layout: &Layout, id: ObjectId) -> Result<Option<Head>, Error> {
    let notes = check::notes(cluster, layout, id, layout.all());
    let listing = cluster.node_map(layout).for_reading(id).listing(id);
    let Some((stripes, note)) = notes.found else {
        // A commit goes to its write set only, so a node with a torn file is a member that lacks it.
        let torn_somewhere = listing.is_empty() || !(listing - notes.silent).is_empty();
        let absent = layout.all() - witnesses(cluster, layout);
        return if torn_somewhere || !layout.is_quorum(listing | absent) {
            Ok(None)
        } else {
            Err(needs(cluster, layout, listing, layout.all()))
        };
    };
    let object = replay::handle(cluster, id, stripes)?;
    let note = Note::decode(&note);
    let mut data = vec![0; (stripes * layout.stripe_bytes()) as usize];
    object.set_holders(notes.genuine);
    if get::range(cluster, &object, 0, &mut data).is_ok() {
        let lacking = note.write_set - notes.genuine - notes.silent;
        let is_unfinished = !(lacking & witnesses(cluster, layout)).is_empty();
        return Ok(Some(Head { object, note, data, dropped_newer: false, is_unfinished }));
    }
    let inspection = check::inspect(cluster, layout, &object);
    let lacking = (inspection.heard - inspection.intact) & note.write_set;
    if (lacking & witnesses(cluster, layout)).is_empty() {
        return Err(needs(cluster, layout, inspection.intact, note.write_set - inspection.intact));
    }
    Ok(None)
}

/// The nodes whose lack of a commit says something. A directory in quarantine may have been replaced
/// before that commit, or never have been the node.
fn witnesses(cluster: &Cluster, layout: &Layout) -> Slots {
    let sound =
        cluster.members_where(|it| !it.is_unresponsive() && cluster.quarantine(it).is_none());
    layout.slots_of(sound.iter().filter_map(|it| it.id())) & cluster.node_map(layout).responsive()
}

/// The commit, if it decodes.
pub fn decode(cluster: &Cluster, id: ObjectId) -> Option<Head> {
    let layout = cluster.layout(id.layout).ok()?;
    let listing = cluster.node_map(&layout).for_reading(id).listing(id);
    if !layout.decodes(listing) {
        return None;
    }
    judge(cluster, &layout, id).ok().flatten()
}

/// The newest commit that decodes, which need not be the volume's state.
pub fn any_recent(cluster: &Cluster) -> Option<Head> {
    commits(cluster).find_map(|id| decode(cluster, id))
}

fn refuse_if_outdated(cluster: &Cluster, head: CommitId) -> Result<(), Error> {
    for id in listed(cluster, |id| id.floor > head.serial).into_iter().rev().take(MAX_WITNESSES) {
        let holders = cluster.members_where(|member| member.state().files().holds(id));
        let Ok(layout) = cluster.layout(id.layout) else {
            if holders.iter().any(|member| member.state().inventory().names_header(id.layout)) {
                return Err(reshaped(&holders));
            }
            continue;
        };
        // A name alone is believed only from more nodes than may be hostile.
        if holders.len() > layout.design.t() || check::is_genuine(cluster, &layout, id) {
            if id.epoch != head.epoch && id.epoch.number <= head.epoch.number {
                return Err(forked(cluster, &holders));
            }
            let holding = cluster.node_map(&layout).listing(id);
            return Err(needs(cluster, &layout, holding, layout.all() - holding));
        }
    }
    // Nothing can prove a node of a layout that we cannot open. Leaving it out gets past this.
    let keyring = cluster.keyring();
    let ahead = |id: ObjectId| id.floor > head.serial && keyring.key(id.layout).is_none();
    let holders = cluster
        .members_where(|member| member.state().identity().unproven_object().is_some_and(ahead));
    if holders.is_empty() { Ok(()) } else { Err(reshaped(&holders)) }
}

fn reshaped(holders: &[Arc<Member>]) -> Error {
    let needed = "more nodes of the layout that the volume was reshaped to".into();
    Error::NewestUnreadable { holders: names(holders), needed }
}

fn names(members: &[Arc<Member>]) -> String {
    members.iter().map(|member| member.name()).collect::<Vec<_>>().join(", ")
}

pub fn forked(cluster: &Cluster, strangers: &[Arc<Member>]) -> Error {
    let ours = cluster.members_where(|member| {
        member.id().is_some() && !strangers.iter().any(|other| other.path() == member.path())
    });
    Error::Forked { ours: names(&ours), theirs: names(strangers) }
}

fn needs(cluster: &Cluster, layout: &Layout, holding: Slots, needed: Slots) -> Error {
    let node_map = cluster.node_map(layout);
    let name = |slot| match node_map.get(slot) {
        Some(member) => member.name(),
        None => format!("node {}", layout.nodes()[slot]),
    };
    let list = |slots: Slots| slots.iter().map(name).collect::<Vec<_>>().join(", ");
    let needed = if needed.is_empty() { "undamaged copies of these".into() } else { list(needed) };
    Error::NewestUnreadable {
        holders: list(holding),
        needed: needed + &unlock::absence_notes(cluster),
    }
}
