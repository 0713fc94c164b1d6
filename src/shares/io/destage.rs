//! Destaging: each staged commit that is still needed is put as a file, and then the node gives
//! back the room in which it was staged.
//!
//! Like a sweep, it takes what has no handle for dead.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::fetch::{Fetch, Trouble};
use super::{check, put, upload};
use crate::node::{self, CopyNumber, Epoch, LayoutId, StoredCopy, Work};
use crate::shares::buffer::BufferPool;
use crate::shares::cluster::Cluster;
use crate::shares::format::{Keyring, Layout, TagPosition, constants};
use crate::shares::membership::member::Member;
use crate::shares::object::{self, Handles};

/// Which batches of staged commits are destaged.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Batches {
    /// Those of this process. No earlier state from before it began lies in them.
    Ours,
    /// Those that no commit will go to any more.
    Spent,
    All,
}

struct Destage {
    which: Batches,
    epoch: Epoch,
    keyring: Arc<Keyring>,
    handles: Arc<Handles>,
    pool: Arc<BufferPool>,
    new_copy: CopyNumber,
    deadline: Duration,
}

/// Destages these batches on the write set. Those of a later writer than `epoch`, and of layouts
/// that we do not know, are never touched. A node gets `patience` for each step.
pub fn write_set(cluster: &Cluster, epoch: Epoch, which: Batches, patience: Duration) {
    let members = cluster.members_where(|it| it.takes_writes() && it.node.has_staged(|_, _| true));
    if members.is_empty() || cluster.is_on_hold() {
        return;
    }
    let destage = Destage {
        which,
        epoch,
        keyring: cluster.keyring(),
        handles: cluster.handles.clone(),
        pool: cluster.pool.clone(),
        new_copy: cluster.new_copy(),
        deadline: cluster.deadline,
    };
    cluster.on_each(&members, Work::Survey, patience, move |member| {
        match destage.run(member) {
            // The commits are as safe where they are, and a full node must still take more.
            Err(error) if !node::is_full(&error) => member.change_failed(&error),
            _ => member.measure_capacity(),
        }
    });
}

impl Destage {
    fn is_chosen(&self, layout: LayoutId, epoch: Epoch) -> bool {
        let is_ours = epoch.writer == self.epoch.writer;
        let may_go = !epoch.overtakes(self.epoch) && self.keyring.key(layout).is_some();
        // Its commits would all look spoilt, and be dropped.
        let is_unreadable = self.keyring.layout(layout).is_some_and(|it| it.lacks_secret());
        may_go && !is_unreadable && (is_ours || self.which != Batches::Ours)
    }

    fn run(&self, member: &Member) -> io::Result<()> {
        let Some(guards) = member.state().guards() else { return Ok(()) };
        let goes_on =
            |layout| self.which == Batches::Spent && self.keyring.layout(layout).is_some();
        let is_needed = |copy: &&StoredCopy| {
            self.handles.is_held(copy.id)
                && member.state().files().copies(copy.id).any(|it| it == **copy)
        };
        let mut written = BTreeSet::new();
        for batch in
            member.node.staged_batches(goes_on, |layout, epoch| self.is_chosen(layout, epoch))
        {
            let number = if batch.is_fresh { 0 } else { self.new_copy };
            let mut is_empty = true;
            for copy in batch.copies.iter().filter(is_needed) {
                if let Some(layout) = self.keyring.layout(copy.id.layout)
                    && written.insert(copy.id)
                {
                    is_empty &= self.write_out(member, &guards, layout, copy, number)?;
                    member.node.note_progress(Work::Survey);
                }
            }
            if is_empty {
                member.guarded(&guards, |guards| member.node.drop_batch(guards, &batch))?;
                let files = &mut member.state().inventory.files;
                batch.copies.iter().for_each(|copy| files.forget(copy));
            }
        }
        Ok(())
    }

    /// Stores a file with what is right of the staged copy, and zeros in place of the rest. Says whether
    /// that copy can go, which it cannot if part of it merely could not be read.
    fn write_out(
        &self,
        member: &Member,
        guards: &[String],
        layout: &Layout,
        staged: &StoredCopy,
        copy: CopyNumber,
    ) -> io::Result<bool> {
        let id = staged.id;
        let Some(slot) = member.id().and_then(|node| layout.slot_of(node)) else { return Ok(true) };
        let stripes = object::commit_stripes(staged.size / 2);
        let fetch = Fetch::new(&self.pool, layout, id, 0..stripes).of(slot);
        let key = &fetch.key;
        let fetched = fetch.run(member);
        let Ok(reading) = check::read_note(member, key, id, slot, false) else { return Ok(false) };
        if matches!(fetched.trouble, Some(Trouble::Error | Trouble::NoNode)) {
            return Ok(false);
        }
        let mut bytes = vec![0; staged.size as usize];
        for stripe in 0..stripes {
            if let Some(share) = fetched.share(stripe) {
                bytes[constants::share_range(stripe)].copy_from_slice(share);
                key.write_tag(
                    TagPosition::Share { slot, stripe },
                    &mut bytes[constants::record_range(stripe)],
                );
            }
        }
        match reading.found.filter(|(found, _)| *found == stripes) {
            Some((_, note)) => put::finish_commit(key, stripes, slot, &note, &mut bytes),
            None if fetched.lacking().count() as u64 == stripes => return Ok(true),
            None => {}
        }
        upload::store_copy(member, guards, (id, copy), &bytes.into(), None, self.deadline)?;
        Ok(true)
    }
}
