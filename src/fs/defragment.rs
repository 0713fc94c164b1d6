//! Writing badly fragmented ranges anew while the volume is idle.
//!
//! Every extent costs memory for as long as it lives, and random overwrites leave many. Only bytes
//! that nothing else refers to are moved, so what snapshots and copies share stays shared.

use super::error::Error;
use super::filesystem::{Filesystem, Passes};
use super::tree::{Extent, ExtentCursor, Fragments, Tree};
use super::types::InodeId;
use crate::store::{self, Need, ReadHint};

/// One step looks at about so many extents, and writes about one object.
const STEP_EXTENTS: usize = 16 << 10;
/// Room that upkeep takes is room that a program cannot have, so it leaves this much.
const SPARE_BYTES: u64 = 32 << 20;
/// A pass is worth it after so many new extents, and a sixteenth as many as there were.
const LEAST_NEW_EXTENTS: u64 = 256;

impl Passes {
    /// Where to go on, if anywhere.
    fn resume(&mut self, extents: u64) -> Option<ExtentCursor> {
        self.settled = self.settled.min(extents);
        if self.cursor.is_none() && extents > self.settled + self.settled / 16 + LEAST_NEW_EXTENTS {
            self.settled = extents;
            self.cursor = Some((0, 0));
        }
        self.cursor
    }
}

impl Filesystem {
    /// Does a short piece of it, and says whether there was any.
    pub(super) fn defragment(&self) -> Result<bool, store::Error> {
        let mut passes = self.passes.lock();
        if passes.resume(self.tree.read().extent_count()).is_none() {
            return Ok(false);
        }
        let most_bytes = self.store.object_bytes();
        let mut seen = 0;
        let mut written = 0;
        while let Some(cursor) =
            passes.cursor.filter(|_| seen < STEP_EXTENTS && written < most_bytes)
        {
            let run = self.tree.read().next_run(cursor);
            passes.cursor = run.as_ref().map(|run| (run.number, run.offsets().end));
            let Some(run) = run else { break };
            seen += run.extents.len();
            if run.is_bad() {
                written += self.rewrite_own_parts(&run);
            }
        }
        if written > 0 {
            self.store.sync()?;
        }
        Ok(true)
    }

    fn is_own(&self, tree: &Tree, number: u64, extent: Extent) -> bool {
        tree.has_unshared(number, extent)
            && self.store.freed_by(&mut std::iter::once(extent.span)) == extent.span.len
    }

    /// Returns the bytes written. What cannot be read or stored just now stays as it is.
    fn rewrite_own_parts(&self, run: &Fragments) -> u64 {
        let tree = self.tree.read();
        let mut parts = run.split(|extent| self.is_own(&tree, run.number, extent));
        drop(tree);
        parts.retain(Fragments::is_bad);
        let rewrite = |part: &Fragments| {
            self.rewrite(part).inspect_err(|error| log::debug!("a range stays fragmented: {error}"))
        };
        parts.iter().flat_map(rewrite).sum()
    }

    /// Reads by address, since the bytes at an address never change.
    fn read_extents(&self, run: &Fragments, mut out: &mut [u8]) -> Result<(), Error> {
        let tree = self.tree.read();
        if !run.extents.iter().all(|extent| tree.has_unshared(run.number, *extent)) {
            return Err(Error::Stale);
        }
        let located = run.extents.iter().map(|extent| self.store.locate(extent.span));
        let located = located.collect::<Result<Vec<_>, _>>()?;
        drop(tree);
        for (extent, located) in run.extents.iter().zip(&located) {
            let (now, later) = out.split_at_mut(extent.span.len as usize);
            self.store.read(located, ReadHint::Part, now)?;
            out = later;
        }
        Ok(())
    }

    /// It changes no time of the file, and does nothing if a program has come between.
    fn rewrite(&self, run: &Fragments) -> Result<u64, Error> {
        let id = InodeId(run.number);
        let offsets = run.offsets();
        let len = offsets.end - offsets.start;
        if !self.store.has_room_for(Need { data: SPARE_BYTES, ..Need::default() }) {
            return Ok(0);
        }
        let mut data = vec![0; len as usize];
        self.read_extents(run, &mut data)?;
        self.change_with_data(len, |mut transaction| {
            let is_unchanged = |it: &Extent| self.is_own(transaction.tree(), run.number, *it);
            if !run.extents.iter().all(is_unchanged) {
                return Ok(0);
            }
            transaction.is_upkeep = true;
            transaction.commit_write(id, offsets.start, &data)?;
            Ok(len)
        })
    }
}
