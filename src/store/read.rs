//! Reading by address. A lone read fetches just its own blocks; runs of reads go chunk by chunk.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::format::Placement;
use super::{Error, Span, Store};
use crate::shares::{self, Buffer, Layout, Object};

const CHUNK_BYTES: u64 = 1 << 20;
/// Reads count as a run, and are read ahead of, from this many bytes on.
const LEAST_RUN_BYTES: u64 = 128 << 10;
const MAX_AHEAD_BYTES: u64 = 16 << 20;
/// Small files that were written together lie this close.
const NEIGHBOURHOOD_BYTES: u64 = 64 << 10;
/// With nodes this far away, a round trip costs more than a chunk.
const DISTANT: Duration = Duration::from_millis(5);

/// How the caller's reads relate, as a hint for reading ahead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Part of a large file.
    Part,
    /// A file of at most 256 KiB: its neighbours in the log may be wanted next.
    SmallFile,
}

/// Where a span's bytes are. They stay readable while this lives, even if they are released.
pub struct Located {
    pieces: Vec<Piece>,
}

enum Piece {
    /// From the open buffer, which is still changing.
    Copied(Vec<u8>),
    Sealed(Arc<Buffer>, Range<usize>),
    Stored(Arc<Object>, Placement),
}

/// Whole stripes, and no more than are fetched at once.
fn chunk_bytes(layout: &Layout) -> u64 {
    (CHUNK_BYTES / layout.stripe_bytes()).clamp(1, layout.batch_stripes()) * layout.stripe_bytes()
}

/// The starts of the chunks that these offsets touch.
fn chunks(layout: &Layout, offsets: Range<u64>) -> impl Iterator<Item = u64> + use<> {
    let size = chunk_bytes(layout);
    (offsets.start / size * size..offsets.end).step_by(size as usize)
}

impl Store {
    /// Call under the lock that keeps `span` live. No I/O.
    pub fn locate(&self, span: Span) -> Result<Located, Error> {
        let state = self.state.lock();
        let (mut pieces, mut at) = (Vec::new(), span.start.0);
        while at < span.end() {
            let within = |buffer: Span| {
                buffer.range().contains(&at).then(|| {
                    (at - buffer.start.0) as usize
                        ..(span.end().min(buffer.end()) - buffer.start.0) as usize
                })
            };
            let open = state.open.as_ref().and_then(|open| Some((open, within(open.span)?)));
            let sealed = state
                .sealed
                .range(..=at)
                .next_back()
                .and_then(|(_, sealed)| Some((&sealed.dirty, within(sealed.dirty.span)?)));
            let (len, piece) = if let Some((open, range)) = open {
                (range.len() as u64, Piece::Copied(open.bytes[range].to_vec()))
            } else if let Some((sealed, range)) = sealed {
                (range.len() as u64, Piece::Sealed(sealed.bytes.clone(), range))
            } else {
                let stored = state
                    .table
                    .locate(at..span.end())
                    .next()
                    .filter(|(_, placement)| placement.span.start.0 == at);
                let (object, placement) = stored.ok_or(shares::Error::Undecodable)?;
                (placement.span.len, Piece::Stored(object.clone(), placement))
            };
            pieces.push(piece);
            at += len;
        }
        Ok(Located { pieces })
    }

    /// Fills `out`, which is as long as the located span. Call with no lock held.
    pub fn read(&self, located: &Located, access: Access, mut out: &mut [u8]) -> Result<(), Error> {
        if !self.used.swap(true, Ordering::Relaxed) {
            self.cluster.attention.ring();
        }
        let request_bytes = out.len() as u64;
        for piece in &located.pieces {
            let len = match piece {
                Piece::Copied(bytes) => bytes.len(),
                Piece::Sealed(_, range) => range.len(),
                Piece::Stored(_, placement) => placement.span.len as usize,
            };
            let (target, rest) = out.split_at_mut(len);
            match piece {
                Piece::Copied(bytes) => target.copy_from_slice(bytes),
                Piece::Sealed(bytes, range) => target.copy_from_slice(&bytes[range.clone()]),
                Piece::Stored(object, placement) => {
                    self.read_stored(object, *placement, access, request_bytes, target).or_else(
                        |_| {
                            // A node that we took for absent may be back.
                            self.reconnect(false);
                            self.cluster.read(object, placement.offset, target)
                        },
                    )?
                }
            }
            out = rest;
        }
        Ok(())
    }

    fn read_stored(
        &self,
        object: &Arc<Object>,
        placement: Placement,
        access: Access,
        request_bytes: u64,
        out: &mut [u8],
    ) -> Result<(), shares::Error> {
        let (layout, Placement { span, offset }) =
            (self.cluster.layout(object.id.layout)?, placement);
        let slack =
            if access == Access::SmallFile { NEIGHBOURHOOD_BYTES } else { 4 * request_bytes };
        let run = self.cache.follow(span.range(), slack);
        let cold = !self.cluster.is_warm();
        // Small files are asked for one at a time, so another core can decode the next meanwhile.
        let in_run = (cold || access == Access::SmallFile) && run >= LEAST_RUN_BYTES;
        if in_run {
            let ahead = run.min(MAX_AHEAD_BYTES).min(self.cache.limit / 4);
            self.read_ahead(span.end()..span.end() + ahead);
        }
        // The kernel's read-ahead arrives far out of order, but in large requests. Fetching just
        // a part for one of them would fetch that part again with the rest of its chunk.
        let in_run = in_run || (cold && request_bytes >= CHUNK_BYTES / 2);
        for start in chunks(&layout, offset..offset + span.len) {
            let (from, to) =
                (start.max(offset), (start + chunk_bytes(&layout)).min(offset + span.len));
            let (key, target) =
                ((object.id, start), &mut out[(from - offset) as usize..(to - offset) as usize]);
            let mut chunk = self.cache.take(key, to - from);
            let has_neighbours = || {
                cold && access == Access::SmallFile && self.wants_neighbours(&layout, object, start)
            };
            if chunk.is_none() && to - from == chunk_bytes(&layout) {
                self.cache.bypass(key);
            } else if chunk.is_none() && (in_run || has_neighbours()) {
                self.load_chunk(object, start);
                chunk = self.cache.take(key, to - from);
            }
            // If a chunk cannot be had whole, the part that was asked for may still be readable.
            match chunk
                .as_ref()
                .and_then(|chunk| chunk.get((from - start) as usize..(to - start) as usize))
            {
                Some(bytes) => target.copy_from_slice(bytes),
                None => self.cluster.read(object, from, target)?,
            }
        }
        Ok(())
    }

    /// A second small file from one chunk suggests a tree being read. From distant nodes the whole
    /// object is fetched then.
    fn wants_neighbours(&self, layout: &Layout, object: &Arc<Object>, start: u64) -> bool {
        let size = object.stripes * layout.stripe_bytes();
        if size <= self.cache.limit / 2 && self.cluster.roster(layout).usual_latency() >= DISTANT {
            let again = self.cache.missed_again((object.id, u64::MAX));
            chunks(layout, 0..if again { size } else { 0 })
                .for_each(|start| self.cache.prefetch(object, start));
            return again;
        }
        self.cache.missed_again((object.id, start))
    }

    fn read_ahead(&self, addresses: Range<u64>) {
        let state = self.state.lock();
        let live = state.table.locate(addresses).filter(|(_, placement)| {
            state.table.references.counts(placement.span.range()).next().is_some()
        });
        let ahead: Vec<(Arc<Object>, Placement)> =
            live.take(64).map(|(object, placement)| (object.clone(), placement)).collect();
        drop(state);
        for (index, (object, Placement { span, offset })) in ahead.into_iter().enumerate() {
            let Ok(layout) = self.cluster.layout(object.id.layout) else { continue };
            // The chunk that the reader is in is the reader's own business.
            let wanted = chunks(&layout, offset..offset + span.len)
                .filter(|start| index > 0 || *start >= offset);
            wanted.for_each(|start| self.cache.prefetch(&object, start));
        }
    }

    pub(super) fn load_chunk(&self, object: &Object, start: u64) {
        let Ok(layout) = self.cluster.layout(object.id.layout) else { return };
        let Some(loading) = self.cache.begin_loading((object.id, start)) else { return };
        let len = chunk_bytes(&layout)
            .min((object.stripes * layout.stripe_bytes()).saturating_sub(start));
        let mut bytes = self.cluster.buffer(len as usize);
        if self.cluster.read(object, start, &mut bytes).is_ok() {
            loading.finish(bytes);
        }
    }
}
