//! Moving live data into new objects, with fresh randomness, so that the old ones can go.
//!
//! The cleaner, reshape and refresh all come down to this. Addresses stay the same, so only the
//! index changes. An old object is deleted by the usual rule, once a commit no longer needs it.

use super::context::UpkeepLock;
use super::plan::moving::{self, Window};
use crate::shares::{Buffer, Cluster, Features, Kind, Object, ObjectId, get};
use crate::store::buffer::{dirty, flush};
use crate::store::error::Error;
use crate::store::index::span::{Placement, Span};
use crate::store::space::reserve::MoveCost;
use crate::store::state::State;
use crate::store::writer::session::Writer;

/// Keeps an object's record well below the size limit.
const MAX_PLACEMENTS: usize = 16 << 10;

/// The object that is being filled.
struct Packer<'a> {
    writer: &'a Writer,
    bytes: Buffer,
    len: u64,
    placements: Vec<Placement>,
}

impl Packer<'_> {
    fn push(&mut self, mut address: u64, mut data: &[u8]) -> Result<(), Error> {
        let continues = self.placements.last().is_some_and(|last| last.span.end() == address);
        let gap = if continues { 0 } else { dirty::padding(self.len, address, data.len() as u64) };
        for _ in 0..gap {
            self.make_room()?;
            self.bytes[self.len as usize] = 0;
            self.len += 1;
        }
        while !data.is_empty() {
            self.make_room()?;
            let room = &mut self.bytes[self.len as usize..];
            let (now, later) = data.split_at(data.len().min(room.len()));
            room[..now.len()].copy_from_slice(now);
            let span = Span::new(address, now.len() as u64);
            match self.placements.last_mut() {
                Some(last) if last.span.end() == address && last.offsets().end == self.len => {
                    last.span.len += span.len;
                }
                _ => self.placements.push(Placement { span, offset: self.len }),
            }
            self.len += span.len;
            address = span.end();
            data = later;
        }
        Ok(())
    }

    fn make_room(&mut self) -> Result<(), Error> {
        let is_full =
            self.len == self.bytes.len() as u64 || self.placements.len() == MAX_PLACEMENTS;
        if is_full { self.finish() } else { Ok(()) }
    }

    fn finish(&mut self) -> Result<(), Error> {
        let len = std::mem::take(&mut self.len);
        let placements = std::mem::take(&mut self.placements);
        if placements.is_empty() {
            return Ok(());
        }
        let log = &*self.writer.log;
        let object = flush::write_object(log, Kind::Data, &self.bytes[..len as usize])?;
        // It leaves out what died before it was packed. A commit that was cut before those deaths
        // still needs that data, so this must not slip in between a cut and its commit.
        let _no_commit = self.writer.committer.lock();
        let mut state = log.lock();
        state.install_packed(object, placements);
        log.mark_dirty(&mut state);
        Ok(())
    }
}

/// Whether the nodes have room to move the data out of these objects.
pub fn has_room(state: &State, features: Features, victims: &[ObjectId]) -> bool {
    let mut moved = MoveCost::default();
    for entry in victims.iter().filter_map(|id| state.index.get(*id)) {
        for Placement { span, .. } in state.index.live_placements(entry.id()) {
            moved.bytes += dirty::padding(moved.bytes, span.start.0, span.len) + span.len;
            moved.placements += 1;
        }
        moved.old_placements += state.index.placements(entry).len() as u64;
        moved.old_node_bytes += entry.object.form(features).total_bytes();
    }
    state.reserve().allows_move(moved, state.budget.free())
}

/// Moves what can be read of these objects. One with a rest that cannot be read is backed off.
pub fn objects(lock: &mut UpkeepLock<'_>, victims: &[ObjectId]) -> Result<(), Error> {
    let log = lock.log();
    let capacity = log.lock().budget.object_bytes();
    let bytes = log.cluster.buffer(capacity as usize);
    let mut packer = Packer { writer: lock.writer(), bytes, len: 0, placements: Vec::new() };
    for id in victims {
        let state = log.lock();
        let Some(object) = state.index.object(*id) else { continue };
        let live = state.index.live_placements(*id);
        let start = log.moment(&state);
        drop(state);
        if !copy_out(&log.cluster, &object, &live, &mut packer)? {
            log.lock().index.back_off(*id, start.at(log.now()));
        }
    }
    packer.finish()
}

/// Says whether all could be read.
fn copy_out(
    cluster: &Cluster,
    object: &Object,
    live: &[Placement],
    packer: &mut Packer<'_>,
) -> Result<bool, Error> {
    let mut is_complete = true;
    for Window { offsets, pieces } in moving::windows(live) {
        let mut bytes = cluster.buffer((offsets.end - offsets.start) as usize);
        let holes = get::what_is_left(cluster, object, offsets.start, &mut bytes)
            .unwrap_or_else(|_| vec![offsets.clone()]);
        for piece in pieces {
            let parts = moving::outside(piece, &holes);
            is_complete &= parts.iter().map(|part| part.span.len).sum::<u64>() == piece.span.len;
            for part in parts {
                packer.push(part.span.start.0, &bytes[part.offsets_from(offsets.start)])?;
            }
        }
    }
    Ok(is_complete)
}
