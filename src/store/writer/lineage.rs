//! The writers that are part of this history, and telling a node that holds another.

use std::collections::{BTreeMap, BTreeSet};

use crate::shares::{Cluster, Epoch, Kind, Member, ObjectId, check};
use crate::store::format::{CommitId, Note, Record};

/// A fork is noticed if it began within this many mounts.
const REMEMBERED_EPOCHS: usize = 1024;
/// How many of a node's commits are looked into for proof of another history.
const MAX_WITNESSES: usize = 8;

/// In place of a writer's last commit, this says that a rewind gave up what it and all writers
/// before the next in the lineage did.
const ALL_COMMITS: u64 = (1 << 62) - 1;

/// The last commit of each writer that is part of this history.
#[derive(Clone, Default)]
pub struct Lineage(BTreeMap<Epoch, u64>);

impl Lineage {
    /// Returns the last commit of that writer, which a rewind may have set higher.
    pub fn insert(&mut self, epoch: Epoch, last: u64) -> u64 {
        let last = self.0.get(&epoch).map_or(last, |known| last.max(*known));
        self.0.insert(epoch, last);
        if self.0.len() > REMEMBERED_EPOCHS {
            self.0.pop_first();
        }
        last
    }

    pub fn records(&self) -> impl Iterator<Item = Record> {
        self.0.iter().map(|(epoch, last)| Record::Epoch(*epoch, *last))
    }

    pub fn includes(&self, commit: CommitId) -> bool {
        let forgotten =
            self.0.first_key_value().is_none_or(|(oldest, _)| commit.epoch.number < oldest.number);
        let covers = |(epoch, last): (&Epoch, &u64)| {
            *last == ALL_COMMITS || (*epoch == commit.epoch && commit.serial <= *last)
        };
        forgotten || self.0.range(..=commit.epoch).next_back().is_some_and(covers)
    }

    /// Gives up all that followed a commit of this writer. Returns the record of that.
    pub fn abandon_from(&mut self, epoch: Epoch) -> Record {
        Record::Epoch(epoch, self.insert(epoch, ALL_COMMITS))
    }

    /// Whether the member has a commit that follows an acknowledged one which is not ours. Commits
    /// that a crash left behind never do. `None` if it did not answer.
    pub fn is_forked(&self, cluster: &Cluster, member: &Member, writer: u64) -> Option<bool> {
        let node = member.id()?;
        let strange = |id: &ObjectId| {
            id.kind == Kind::Commit && id.epoch.writer != writer && !self.includes((*id).into())
        };
        let strangers: BTreeSet<ObjectId> =
            member.state().files().objects().filter(strange).collect();
        for id in strangers.into_iter().rev().take(MAX_WITNESSES) {
            let Ok(layout) = cluster.layout(id.layout) else { continue };
            let notes = check::notes(cluster, &layout, id, layout.slots_of([node]));
            if !notes.silent.is_empty() {
                return None;
            }
            let acknowledged = notes.found.map(|(_, note)| Note::decode(&note).acknowledged);
            if acknowledged
                .is_some_and(|commit| commit.epoch.writer != writer && !self.includes(commit))
            {
                return Some(true);
            }
        }
        Some(false)
    }
}
