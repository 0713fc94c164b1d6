//! Emptying journal files: each record that is still needed becomes an ordinary file, and then the
//! journal file goes.
//!
//! Like a sweep, it takes what has no handle for dead.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::fetch::{Fetch, Trouble};
use super::{check, put, upload};
use crate::node::{self, Work};
use crate::shares::buffer::Pool;
use crate::shares::cluster::Cluster;
use crate::shares::format::constants;
use crate::shares::format::ids::Epoch;
use crate::shares::format::keyring::Keyring;
use crate::shares::format::layout::Layout;
use crate::shares::format::names::{CopyNumber, JournalFile};
use crate::shares::format::tag::Position;
use crate::shares::membership::files::FileCopy;
use crate::shares::membership::member::{Member, MemberState};
use crate::shares::object::{self, Handles};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Journals {
    /// Those of this process. No earlier state from before it began lies in them.
    Ours,
    /// Those that no commit will go to any more.
    Spent,
    All,
}

struct Spill {
    which: Journals,
    epoch: Epoch,
    keyring: Arc<Keyring>,
    handles: Arc<Handles>,
    pool: Arc<Pool>,
    new_copy: CopyNumber,
    deadline: Duration,
}

/// Empties these journal files on the write set. Those of a later writer than `epoch`, and of
/// layouts that we do not know, are never touched. A node gets `patience` for each step.
pub fn journals(cluster: &Cluster, epoch: Epoch, which: Journals, patience: Duration) {
    if which != Journals::Spent {
        cluster.burst().end();
    }
    let has_any =
        |it: &MemberState| !it.journal.is_closed() || it.files().journals().next().is_some();
    let members = cluster.members_where(|it| it.takes_writes() && has_any(&it.state()));
    if members.is_empty() || cluster.is_on_hold() {
        return;
    }
    let spill = Spill {
        which,
        epoch,
        keyring: cluster.keyring(),
        handles: cluster.handles().clone(),
        pool: cluster.pool().clone(),
        new_copy: cluster.new_copy(),
        deadline: cluster.deadline(),
    };
    cluster.on_each(&members, Work::Survey, patience, move |member| {
        match spill.empty_all(member) {
            // The records are as safe where they are, and a full node must still take commits.
            Err(error) if !node::is_full(&error) => member.change_failed(&error),
            _ => member.measure_capacity(),
        }
    });
}

impl Spill {
    fn empty_all(&self, member: &Member) -> io::Result<()> {
        let mut state = member.state();
        let Some(guards) = state.guards() else { return Ok(()) };
        let is_of_use = |file: JournalFile| self.keyring.layout(file.layout).is_some();
        let stays_open =
            self.which == Journals::Spent && state.journal.open_file().is_some_and(is_of_use);
        let just_closed = if stays_open { None } else { state.journal.close() };
        let is_chosen = |file: &JournalFile| {
            let is_ours = file.epoch.writer == self.epoch.writer;
            let may_go =
                !file.epoch.overtakes(self.epoch) && self.keyring.key(file.layout).is_some();
            let is_in_use =
                state.journal.open_file() == Some(*file) || state.journal.is_being_written(*file);
            // Its records would all look spoilt, and be dropped.
            let is_unreadable =
                self.keyring.layout(file.layout).is_some_and(|it| it.lacks_secret());
            may_go && !is_unreadable && !is_in_use && (is_ours || self.which != Journals::Ours)
        };
        let files: Vec<JournalFile> = state.files().journals().filter(is_chosen).collect();
        drop(state);
        let mut written = BTreeSet::new();
        for file in files {
            // Only then can no earlier attempt have used the first name.
            let copy = if just_closed == Some(file) { 0 } else { self.new_copy };
            let mut is_empty = true;
            let records = member.state().files().records_in(file);
            for record in records.iter().filter(|it| self.handles.is_held(it.id)) {
                if let Some(layout) = self.keyring.layout(file.layout)
                    && written.insert(record.id)
                {
                    is_empty &= self.write_out(member, &guards, layout, record, copy)?;
                    member.node.note_progress(Work::Survey);
                }
            }
            if is_empty {
                member.remove(&guards, &file.name())?;
                member.state().inventory.files.forget_journal(file);
            }
        }
        Ok(())
    }

    /// Stores a file with what is right of the record, and zeros in place of the rest. Says whether
    /// the record can go, which it cannot if part of it merely could not be read.
    fn write_out(
        &self,
        member: &Member,
        guards: &[String],
        layout: &Layout,
        record: &FileCopy,
        copy: CopyNumber,
    ) -> io::Result<bool> {
        let id = record.id;
        let Some(slot) = member.id().and_then(|node| layout.slot_of(node)) else { return Ok(true) };
        let key = Arc::new(layout.object_key(id));
        let stripes = object::commit_stripes(record.size / 2);
        let fetch =
            Fetch { id, key: key.clone(), slot, stripes: 0..stripes, pool: self.pool.clone() };
        let fetched = fetch.run(member);
        let Ok(reading) = check::read_note(member, &key, id, slot, false) else { return Ok(false) };
        if matches!(fetched.trouble, Some(Trouble::Error | Trouble::NoNode)) {
            return Ok(false);
        }
        let mut bytes = vec![0; record.size as usize];
        for stripe in 0..stripes {
            if let Some(share) = fetched.share(stripe) {
                bytes[constants::share_range(stripe)].copy_from_slice(share);
                key.write_tag(
                    Position::Share { slot, stripe },
                    &mut bytes[constants::record_range(stripe)],
                );
            }
        }
        match reading.found.filter(|(found, _)| *found == stripes) {
            Some((_, note)) => put::finish_commit(&key, stripes, slot, &note, &mut bytes),
            None if fetched.lacking().count() as u64 == stripes => return Ok(true),
            None => {}
        }
        upload::store_file(member, guards, id, copy, &bytes.into(), self.deadline)?;
        Ok(true)
    }
}
