//! Which commit is the volume's state, and whether a node holds another history.
//!
//! Commits are ordered by ballot and serial. The newest that decodes is the state, provided that
//! nothing newer can have been acknowledged. Two things are checked for that:
//! - each newer commit is lacking on a present node of its own write set;
//! - no file's name tells of an acknowledged commit with a higher serial.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Error;
use super::format::{Note, Record, Stamp};
use super::state::handle;
use crate::shares::{Ballot, Cluster, Kind, Layout, Member, Object, ObjectId, Slots, Writes};

/// A fork is noticed if it began within this many mounts.
const REMEMBERED_TURNS: usize = 1024;
/// How many files are looked into for proof of another or a newer history.
const MAX_WITNESSES: usize = 8;

/// In place of a writer's last commit, this says that a rewind gave up what it and all writers
/// before the next in the lineage did.
const ALL_COMMITS: u64 = (1 << 62) - 1;

/// The last commit of each writer that is part of this history.
#[derive(Clone, Default)]
pub struct Lineage(BTreeMap<Ballot, u64>);

impl Lineage {
    /// Returns the last commit of that writer, which a rewind may have set higher.
    pub fn insert(&mut self, ballot: Ballot, last: u64) -> u64 {
        let last = self.0.get(&ballot).map_or(last, |known| last.max(*known));
        self.0.insert(ballot, last);
        if self.0.len() > REMEMBERED_TURNS {
            self.0.pop_first();
        }
        last
    }

    pub fn turns(&self) -> impl Iterator<Item = (Ballot, u64)> {
        self.0.iter().map(|(ballot, last)| (*ballot, *last))
    }

    pub fn includes(&self, stamp: Stamp) -> bool {
        let forgotten =
            self.0.first_key_value().is_none_or(|(oldest, _)| stamp.ballot.epoch < oldest.epoch);
        let covers = |(ballot, last): (&Ballot, &u64)| {
            *last == ALL_COMMITS || (*ballot == stamp.ballot && stamp.serial <= *last)
        };
        forgotten || self.0.range(..=stamp.ballot).next_back().is_some_and(covers)
    }

    /// Gives up all that followed a commit of this writer. Returns the record of that.
    pub fn abandon_from(&mut self, ballot: Ballot) -> Record {
        Record::Turn(ballot, self.insert(ballot, ALL_COMMITS))
    }

    /// Whether the member has a commit that follows an acknowledged one which is not ours. Commits
    /// that a crash left behind never do. `None` if it did not answer.
    pub fn is_forked(&self, cluster: &Cluster, member: &Member, writer: u64) -> Option<bool> {
        let node = member.id()?;
        let strange = |id: &ObjectId| {
            id.kind == Kind::Commit && id.ballot.writer != writer && !self.includes((*id).into())
        };
        let strangers: Vec<ObjectId> =
            member.state().objects().rev().filter(strange).take(MAX_WITNESSES).collect();
        for id in strangers {
            let Ok(layout) = cluster.layout(id.layout) else { continue };
            let notes = cluster.notes(&layout, id, layout.slot_of(node).into_iter().collect());
            if !notes.silent.is_empty() {
                return None;
            }
            let acknowledged = notes.found.map(|(_, note)| Note::decode(&note).acknowledged);
            if acknowledged
                .is_some_and(|stamp| stamp.ballot.writer != writer && !self.includes(stamp))
            {
                return Some(true);
            }
        }
        Some(false)
    }
}

/// A commit that decodes.
pub struct Head {
    pub object: Arc<Object>,
    pub note: Note,
    pub data: Vec<u8>,
    /// A newer commit was found that had not been acknowledged.
    pub dropped_newer: bool,
}

enum Verdict {
    Decodes(Head),
    NeverAcknowledged,
}

/// Every object that a present node lists.
pub fn listed(cluster: &Cluster, chosen: impl Fn(&ObjectId) -> bool) -> BTreeSet<ObjectId> {
    let mut objects = BTreeSet::new();
    for member in cluster.members() {
        let state = member.state();
        objects.extend(state.objects().filter(|id| state.writes != Writes::Forked && chosen(id)));
    }
    objects
}

/// The newest state on the nodes, as their last survey saw them.
pub fn newest(cluster: &Cluster) -> Result<Head, Error> {
    let head = newest_of(cluster, |_| true)?;
    refuse_if_outdated(cluster, head.as_ref().map_or(Stamp::NONE, |head| head.object.id.into()))?;
    head.ok_or_else(|| Error::NoCommit { notes: cluster.absence_notes() })
}

/// Fails unless `head` is still the newest state, commits of this process aside.
pub fn confirm(cluster: &Cluster, head: Stamp, writer: u64) -> Result<(), Error> {
    let is_news = |id: &ObjectId| {
        id.ballot.writer != writer && (id.ballot, id.serial) > (head.ballot, head.serial)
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
            Verdict::Decodes(head) => return Ok(Some(Head { dropped_newer, ..head })),
            Verdict::NeverAcknowledged => dropped_newer = true,
        }
    }
    Ok(None)
}

fn judge(cluster: &Cluster, layout: &Layout, id: ObjectId) -> Result<Verdict, Error> {
    let notes = cluster.notes(layout, id, layout.all());
    let listing = cluster.roster(layout).for_reading(id).select(|state| state.holds(id));
    let Some((stripes, note)) = notes.found else {
        // A commit goes to its write set only, so a node with a torn file is a member that lacks it.
        let torn_somewhere = listing.is_empty() || !(listing - notes.silent).is_empty();
        let absent = layout.all() - cluster.roster(layout).responsive();
        return if torn_somewhere || !layout.is_quorum(listing | absent) {
            Ok(Verdict::NeverAcknowledged)
        } else {
            Err(needs(cluster, layout, listing, layout.all()))
        };
    };
    let (object, note) = (handle(cluster, id, stripes)?, Note::decode(&note));
    let mut data = vec![0; (stripes * layout.stripe_bytes()) as usize];
    object.set_holders(notes.genuine);
    if cluster.read(&object, 0, &mut data).is_ok() {
        return Ok(Verdict::Decodes(Head { object, note, data, dropped_newer: false }));
    }
    let inspection = cluster.inspect(layout, &object);
    if ((inspection.heard - inspection.intact) & note.write_set).is_empty() {
        return Err(needs(cluster, layout, inspection.intact, note.write_set - inspection.intact));
    }
    Ok(Verdict::NeverAcknowledged)
}

/// The commit, if it decodes.
pub fn decode(cluster: &Cluster, id: ObjectId) -> Option<Head> {
    let layout = cluster.layout(id.layout).ok()?;
    let listing = cluster.roster(&layout).for_reading(id).select(|state| state.holds(id));
    match layout.decodes(listing).then(|| judge(cluster, &layout, id))? {
        Ok(Verdict::Decodes(head)) => Some(head),
        Ok(Verdict::NeverAcknowledged) | Err(_) => None,
    }
}

fn refuse_if_outdated(cluster: &Cluster, head: Stamp) -> Result<(), Error> {
    for id in listed(cluster, |id| id.floor > head.serial).into_iter().rev().take(MAX_WITNESSES) {
        let holders = members_where(cluster, |member| member.state().holds(id));
        let Ok(layout) = cluster.layout(id.layout) else {
            if holders.iter().any(|member| member.state().names_header(id.layout)) {
                return Err(reshaped(&holders));
            }
            continue;
        };
        // A name alone is believed only from more nodes than may be hostile.
        if holders.len() > layout.code.t() || cluster.is_genuine(&layout, id) {
            if id.ballot != head.ballot && id.ballot.epoch <= head.ballot.epoch {
                return Err(forked(cluster, &holders));
            }
            let holding = cluster.roster(&layout).select(|state| state.holds(id));
            return Err(needs(cluster, &layout, holding, layout.all() - holding));
        }
    }
    // Nothing can prove a node of a layout that we cannot open. Leaving it out gets past this.
    let keyring = cluster.keyring();
    let ahead = |id: ObjectId| id.floor > head.serial && keyring.key(id.layout).is_none();
    let holders = members_where(cluster, |member| member.state().unproven.is_some_and(ahead));
    if holders.is_empty() { Ok(()) } else { Err(reshaped(&holders)) }
}

fn reshaped(holders: &[Arc<Member>]) -> Error {
    let needed = "more nodes of the layout that the volume was reshaped to".into();
    Error::NewestUnreadable { holders: names(holders), needed }
}

pub fn members_where(cluster: &Cluster, test: impl Fn(&Arc<Member>) -> bool) -> Vec<Arc<Member>> {
    cluster.members().into_iter().filter(test).collect()
}

fn names(members: &[Arc<Member>]) -> String {
    members.iter().map(|member| member.name()).collect::<Vec<_>>().join(", ")
}

pub fn forked(cluster: &Cluster, strangers: &[Arc<Member>]) -> Error {
    let ours = members_where(cluster, |member| {
        member.id().is_some() && !strangers.iter().any(|other| Arc::ptr_eq(other, member))
    });
    Error::Forked { ours: names(&ours), theirs: names(strangers) }
}

fn needs(cluster: &Cluster, layout: &Layout, holding: Slots, needed: Slots) -> Error {
    let roster = cluster.roster(layout);
    let name = |slot| {
        roster
            .get(slot)
            .map_or_else(|| format!("node {}", layout.nodes()[slot]), |member| member.name())
    };
    let list = |slots: Slots| slots.iter().map(name).collect::<Vec<_>>().join(", ");
    let needed = if needed.is_empty() { "undamaged copies of these".into() } else { list(needed) };
    Error::NewestUnreadable { holders: list(holding), needed: needed + &cluster.absence_notes() }
}
