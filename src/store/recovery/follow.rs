//! Keeping up with a writer elsewhere, without writing anything.
//!
//! Within one epoch and after one checkpoint, the journal only grows: a commit may repeat earlier
//! runs, but never changes their bytes. So a follower reads only what lies behind the bytes that it
//! has. After a new checkpoint, epoch or layout it replays the whole state.
//!
//! The writer does not know of us, and may delete a state while we read it. So a follower takes the
//! newest commit that it can read whole, and not the one that recovery would insist on.

use std::path::Path;

use super::history::{self, Head};
use super::load::{self, Loaded};
use super::locks;
use super::position::Position;
use super::replay::{self, Replayed, Replayer};
use crate::node::Site;
use crate::shares::{
    self, Cluster, Keyring, Kind, ObjectId, PATIENCE, Places, survey, sweep, unlock,
};
use crate::store::commit::earlier::Earlier;
use crate::store::env::Options;
use crate::store::error::{Error, ErrorClass};
use crate::store::format::{self, JournalEntry, Record, Root};
use crate::store::index::references::References;
use crate::store::index::span::Span;
use crate::store::log::Log;
use crate::store::space::measure;
use crate::store::writer::authority::Mode;

/// So many commits are tried, the newest first, before the nodes are listed again.
const MAX_CANDIDATES: usize = 128;
/// How often mounting starts over because the writer was quicker.
const OPENING_ATTEMPTS: usize = 20;

/// A change to the references to log data.
#[derive(Clone, Copy)]
pub enum Reference {
    Retained(Span),
    Released(Span),
}

/// The layer above, while it prepares the next state that it will show.
pub trait Follower: Replayer {
    /// The next records build on the state that is shown.
    fn carry_on(&mut self);
    /// What the records have changed since `carry_on`, or all references after `start_over`.
    fn references(&self) -> Box<dyn Iterator<Item = Reference> + '_>;
    /// Shows the prepared state, and calls `switch` under the same lock.
    fn show(&mut self, switch: &mut dyn FnMut());
}

/// How much of the nodes is listed in the search for a newer state.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Look {
    AtNewFolders,
    AtEverything,
}

/// It stays the same unless the writer or the follower gets on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Sighting {
    shown: ObjectId,
    newest: Option<ObjectId>,
}

/// The state that is shown.
pub struct Shown {
    position: Position,
    /// Where the writer had its nodes. A place that is new since mounting is added to ours.
    places: Places,
}

impl Shown {
    pub fn new(position: Position, places: Places) -> Self {
        Self { position, places }
    }

    pub fn sighting(&self, cluster: &Cluster) -> Sighting {
        Sighting { shown: self.position.commit(), newest: newest_listed(cluster) }
    }

    fn move_on(&mut self, log: &Log, position: Position, places: Places) {
        log::debug!("state {} is shown", position.commit().serial);
        self.position = position;
        let before = std::mem::replace(&mut self.places, places);
        log.cluster.set_places(self.places.clone());
        for (node, path) in self.places.current() {
            if before.of(node) != Some(path) {
                add_node(&log.cluster, path);
            }
        }
        sweep::forget_dropped(&log.cluster);
        measure::update_budget(log);
    }
}

/// Opens a volume whose newest state was refused for `cause`. That stands, unless a writer turns
/// out to be at work.
pub fn open_under_writer(
    cluster: &Cluster,
    options: &Options,
    upper: &mut dyn Replayer,
    mut cause: Error,
) -> Result<Loaded, Error> {
    let first_seen = newest_listed(cluster);
    for _ in 0..OPENING_ATTEMPTS {
        look_at_everything(cluster)?;
        if newest_listed(cluster) == first_seen {
            break;
        }
        let load = |head: &Head| load(cluster, head, options, upper);
        match first_readable(cluster, None, load) {
            Ok(Some(loaded)) => return Ok(loaded),
            Ok(None) => {}
            Err(error) => cause = error,
        }
    }
    Err(cause)
}

/// Moves on to the newest state that can be read.
pub fn catch_up(
    log: &Log,
    shown: &mut Shown,
    look: Look,
    upper: &mut dyn Follower,
) -> Result<(), Error> {
    let cluster = &log.cluster;
    let commit = shown.position.commit();
    match look {
        Look::AtNewFolders => survey::from_serial(cluster, commit.serial),
        Look::AtEverything => drop(survey::all(cluster, cluster.deadline)),
    }
    let recent = history::listed(cluster, |id| *id >= commit);
    let mut needs_reload =
        recent.is_empty() || recent.iter().any(|id| cluster.layout(id.layout).is_err());
    let carry_on = |head: &Head| {
        let (root, _) = Root::parse(&head.data)?;
        needs_reload |= !shown.position.leads_to(head.object.id, &root);
        if needs_reload { Ok(()) } else { extend(log, shown, head, upper) }
    };
    match first_readable(cluster, Some(commit), carry_on) {
        Ok(_) if !needs_reload => return Ok(()),
        Err(error) if error.class() == ErrorClass::Unreadable && !needs_reload => {
            return Err(error);
        }
        // What was applied of a malformed record is replaced with all the rest.
        Ok(_) | Err(_) => {}
    }
    let trusted = cluster.keyring();
    let take = |head: &Head| {
        if !locks::may_follow(&trusted, &*cluster.layout(head.object.id.layout)?) {
            return Err(shares::Error::Locked.into());
        }
        reload(log, shown, head, upper)
    };
    let outcome =
        look_at_everything(cluster).and_then(|()| first_readable(cluster, Some(commit), take));
    if !matches!(outcome, Ok(Some(()))) {
        // No history has vouched for the layouts that the headers tell of.
        cluster.set_keyring(Keyring::clone(&trusted));
    }
    outcome.map(drop)
}

fn newest_listed(cluster: &Cluster) -> Option<ObjectId> {
    let members = cluster.members();
    members.iter().filter_map(|member| member.state().files().newest()).max()
}

fn look_at_everything(cluster: &Cluster) -> Result<(), Error> {
    unlock::open_layouts(cluster)?;
    survey::all(cluster, PATIENCE);
    Ok(())
}

/// Gives `take` the commits after `shown`, the newest first, until it can read what one rests on.
fn first_readable<T>(
    cluster: &Cluster,
    shown: Option<ObjectId>,
    mut take: impl FnMut(&Head) -> Result<T, Error>,
) -> Result<Option<T>, Error> {
    let mut outcome = Ok(None);
    let newer = history::listed(cluster, |id| id.kind == Kind::Commit && Some(*id) > shown);
    for id in newer.into_iter().rev().take(MAX_CANDIDATES) {
        let Some(head) = history::decode(cluster, id) else { continue };
        match take(&head) {
            Err(error) if error.class() == ErrorClass::Unreadable => outcome = Err(error),
            taken => return taken.map(Some),
        }
    }
    outcome
}

fn load(
    cluster: &Cluster,
    head: &Head,
    options: &Options,
    upper: &mut dyn Replayer,
) -> Result<Loaded, Error> {
    upper.start_over();
    load::load(cluster, head, Mode::Stopped(Error::ReadOnly), 0, options, upper)
}

/// Replays the whole state of `head`, and shows it.
fn reload(
    log: &Log,
    shown: &mut Shown,
    head: &Head,
    upper: &mut dyn Follower,
) -> Result<(), Error> {
    let cluster = &log.cluster;
    let Loaded { mut state, position, places, .. } = load(cluster, head, &log.options, upper)?;
    let mut references = References::default();
    for reference in upper.references() {
        if let Reference::Retained(span) = reference {
            references.retain(span.range());
        }
    }
    state.index.set_references(references);
    upper.show(&mut || std::mem::swap(&mut *log.lock(), &mut state));
    drop(state);
    shown.move_on(log, position, places);
    Ok(())
}

/// Replays what `head` adds to the journal, and shows the result.
fn extend(
    log: &Log,
    shown: &mut Shown,
    head: &Head,
    upper: &mut dyn Follower,
) -> Result<(), Error> {
    let cluster = &log.cluster;
    let (root, own_entries) = Root::parse(&head.data)?;
    let records = replay_news(cluster, &shown.position, &root, own_entries, upper)?;
    let references: Vec<Reference> = upper.references().collect();
    let mut replayed = Replayed { places: shown.places.clone(), ..Replayed::default() };
    let mut outcome = Ok(());
    upper.show(&mut || {
        let state = &mut *log.lock();
        for reference in &references {
            match *reference {
                Reference::Retained(span) => state.index.retain_replayed(span),
                Reference::Released(span) => state.index.release(span),
            }
        }
        replayed.index = std::mem::take(&mut state.index);
        outcome = records.iter().try_for_each(|record| replayed.apply(cluster, record.clone()));
        state.index = std::mem::take(&mut replayed.index);
        for id in shown.position.chain() {
            state.index.set_in_chain(id, false);
        }
        state.install_commit(head.object.clone(), &root, root.inline.len + root.journal_len);
        for link in &root.chain {
            state.index.set_in_chain(link.id, true);
        }
        let trailer = root.trailer(&head.data).unwrap_or_default();
        state.earlier = Earlier::new(head.object.id.serial, &trailer);
        // Nothing is ever committed here, so no record may pile up.
        state.changes.take_own(&mut Vec::new());
    });
    outcome?;
    shown.move_on(log, Position::at(&head.object, &root), replayed.places);
    Ok(())
}

/// Hands `upper` its records from behind `position`, and returns the log's own.
fn replay_news(
    cluster: &Cluster,
    position: &Position,
    root: &Root,
    own_entries: &[u8],
    upper: &mut dyn Follower,
) -> Result<Vec<Record>, Error> {
    let (links, known) = position.unread(root);
    let mut journal = Vec::new();
    for link in &links {
        journal.extend(replay::entries_of(cluster, link)?);
    }
    journal.extend(own_entries.get(known as usize..).unwrap_or_default());
    upper.carry_on();
    let mut records = Vec::new();
    let mut entries = &journal[..];
    while !entries.is_empty() {
        match format::next_entry(&mut entries)? {
            JournalEntry::Log(Record::Layouts(_)) => {
                return Err(Error::Malformed("the layouts have changed".into()));
            }
            JournalEntry::Log(record) => records.push(record),
            JournalEntry::Upper(record) => upper.record(record).map_err(Error::Malformed)?,
            JournalEntry::ForNewerWriters => {}
        }
    }
    Ok(records)
}

/// The writer's path may mean nothing on this machine. It then counts as one more absent directory.
fn add_node(cluster: &Cluster, path: &Path) {
    let Some(site) = Site::at(path) else { return };
    let member = cluster.member_at(&site);
    cluster.add(&member);
    survey::these(cluster, &[member], PATIENCE);
}
