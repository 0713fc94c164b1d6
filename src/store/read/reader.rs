//! Reading by address. A lone read fetches just its own blocks; runs of reads go chunk by chunk.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use super::cache::{Cache, Loading, Manner, Wish};
use super::runs::{LEAST_RUN_BYTES, Runs};
use crate::shares::{self, Cluster, Layout, Object, get};
use crate::store::buffer::dirty::Unstored;
use crate::store::error::Error;
use crate::store::index::span::{Placement, Span};
use crate::store::writer::session::{Retry, Writer};

const MAX_AHEAD_BYTES: u64 = 16 << 20;
/// Cloud mounts are read an object at a time, so it takes a few objects to keep them all busy.
const MAX_REMOTE_AHEAD_BYTES: u64 = 48 << 20;
/// So many chunks are asked of a remote node at once.
const CHUNKS_PER_PIECE: u64 = 4;
const MAX_AHEAD_PIECES: usize = 64;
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
    Unstored(Unstored),
    Stored(Arc<Object>, Placement),
}

impl Piece {
    fn len(&self) -> u64 {
        match self {
            Self::Unstored(unstored) => unstored.bytes().len() as u64,
            Self::Stored(_, placement) => placement.span.len,
        }
    }
}

pub struct Reader {
    writer: Arc<Writer>,
    cache: Cache,
    runs: Mutex<Runs>,
    /// Something was read since upkeep last asked.
    was_used: AtomicBool,
}

/// How objects are cut into chunks.
impl Reader {
    fn piece_bytes(&self) -> u64 {
        self.writer.log().options().piece_bytes()
    }

    /// Whole stripes, and no more than are fetched at once.
    fn chunk_bytes(&self, layout: &Layout) -> u64 {
        let stripes = self.piece_bytes() / layout.stripe_bytes();
        stripes.clamp(1, layout.batch_stripes()) * layout.stripe_bytes()
    }

    /// The starts of the chunks that these offsets touch.
    fn chunks(&self, layout: &Layout, offsets: Range<u64>) -> impl Iterator<Item = u64> + use<> {
        let size = self.chunk_bytes(layout);
        (offsets.start / size * size..offsets.end).step_by(size as usize)
    }

    /// The chunk that begins at `start`.
    fn wish(&self, layout: &Layout, object: &Arc<Object>, start: u64, manner: Manner) -> Wish {
        let end = (start + self.chunk_bytes(layout)).min(object.stripes * layout.stripe_bytes());
        Wish { object: object.clone(), offsets: start..end.max(start), manner }
    }
}

impl Reader {
    pub fn new(writer: Arc<Writer>) -> Self {
        let cache = Cache::new(writer.log().options().memory / 4);
        Self { writer, cache, runs: Mutex::default(), was_used: AtomicBool::new(true) }
    }

    fn cluster(&self) -> &Cluster {
        self.writer.log().cluster()
    }

    pub fn locate(&self, span: Span) -> Result<Located, Error> {
        let state = self.writer.log().lock();
        let mut pieces = Vec::new();
        let mut rest = span;
        while rest.len > 0 {
            let piece = match state.buffer.locate(rest) {
                Some(unstored) => Piece::Unstored(unstored),
                None => {
                    let first = state.index.locate(rest.range()).next();
                    let first = first.filter(|(_, placement)| placement.span.start == rest.start);
                    let (object, placement) = first.ok_or(shares::Error::Undecodable)?;
                    Piece::Stored(object.clone(), placement)
                }
            };
            rest = Span::of(rest.start.0 + piece.len()..rest.end());
            pieces.push(piece);
        }
        Ok(Located { pieces })
    }

    pub fn read(&self, located: &Located, access: Access, mut out: &mut [u8]) -> Result<(), Error> {
        if !self.was_used.swap(true, Ordering::Relaxed) {
            self.cluster().wakeup().ring();
        }
        let request_bytes = out.len() as u64;
        for piece in &located.pieces {
            let (target, rest) = out.split_at_mut(piece.len() as usize);
            match piece {
                Piece::Unstored(unstored) => target.copy_from_slice(unstored.bytes()),
                Piece::Stored(object, placement) => {
                    if self.read_stored(object, *placement, access, request_bytes, target).is_err()
                    {
                        // A node that we took for absent may be back.
                        self.writer.reconnect(Retry::Due);
                        get::range(self.cluster(), object, placement.offset, target)?;
                    }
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
        let layout = self.cluster().layout(object.id.layout)?;
        let is_small_file = access == Access::SmallFile;
        let slack = if is_small_file { NEIGHBOURHOOD_BYTES } else { 4 * request_bytes };
        let run = self.runs.lock().follow(placement.span.range(), slack);
        let manner = self.manner(&layout);
        let is_cold = !self.cluster().is_warm() || manner != Manner::Alone;
        // Small files are asked for one at a time, so another core can decode the next meanwhile.
        let in_run = (is_cold || is_small_file) && run >= LEAST_RUN_BYTES;
        if in_run {
            self.read_ahead(placement.span.end(), run, manner);
        }
        // The kernel's read-ahead arrives far out of order, but in large requests. Fetching just
        // a part for one of them would fetch that part again with the rest of its chunk.
        let wants_chunks = in_run || (is_cold && request_bytes >= self.piece_bytes() / 2);
        let chunk_bytes = self.chunk_bytes(&layout);
        for start in self.chunks(&layout, placement.offsets()) {
            let Some(part) = placement.part_at(start..start + chunk_bytes) else { continue };
            let len = part.span.len;
            let key = (object.id, start);
            let mut chunk = self.cache.take(key, len);
            if chunk.is_none() && len == chunk_bytes && manner == Manner::Alone {
                self.cache.bypass(key);
            } else if chunk.is_none()
                && (wants_chunks
                    || (is_cold && is_small_file && self.wants_neighbours(&layout, object, start)))
            {
                if let Some(loading) = self.cache.demand(self.wish(&layout, object, start, manner))
                {
                    self.load(loading);
                }
                chunk = self.cache.take(key, len);
            }
            let target = &mut out[part.offsets_from(placement.offset)];
            // If a chunk cannot be had whole, the part that was asked for may still be readable.
            match chunk.as_ref().and_then(|chunk| chunk.get(part.offsets_from(start))) {
                Some(bytes) => target.copy_from_slice(bytes),
                None => get::range(self.cluster(), object, part.offset, target)?,
            }
        }
        Ok(())
    }

    /// A second small file from one chunk suggests a tree being read. From distant nodes the whole
    /// object is fetched then.
    fn wants_neighbours(&self, layout: &Layout, object: &Arc<Object>, start: u64) -> bool {
        let size = object.stripes * layout.stripe_bytes();
        let fits = size <= self.cache.limit() / 2;
        if !fits || self.cluster().node_map(layout).usual_latency() < DISTANT {
            return self.runs.lock().missed_again((object.id, start));
        }
        let is_second_miss = self.runs.lock().missed_again((object.id, u64::MAX));
        if is_second_miss {
            let manner = self.manner(layout);
            self.cache.prefetch(
                self.chunks(layout, 0..size).map(|it| self.wish(layout, object, it, manner)),
            );
        }
        is_second_miss
    }

    fn manner(&self, layout: &Layout) -> Manner {
        if !self.cluster().any_remote() {
            return Manner::Alone;
        }
        let chunks =
            (self.cache.limit() / 16 / self.chunk_bytes(layout)).clamp(1, CHUNKS_PER_PIECE);
        let in_order = self.cluster().any_streaming();
        Manner::InPieces { piece_bytes: chunks * self.chunk_bytes(layout), in_order }
    }

    /// Asks for what follows `address`, the more the longer the `run` before it is.
    fn read_ahead(&self, address: u64, run: u64, manner: Manner) {
        let bytes = match manner {
            Manner::Alone => run.min(MAX_AHEAD_BYTES).min(self.cache.limit() / 4),
            Manner::InPieces { .. } => {
                let most = MAX_REMOTE_AHEAD_BYTES.min(self.cache.limit() / 4 * 3);
                (4 * run).min(most / self.runs.lock().active())
            }
        };
        let state = self.writer.log().lock();
        let stored = state.index.locate(address..address + bytes);
        let live = stored.filter(|(_, placement)| state.index.any_live(placement.span));
        let ahead: Vec<(Arc<Object>, Placement)> =
            live.take(MAX_AHEAD_PIECES).map(|(object, part)| (object.clone(), part)).collect();
        drop(state);
        let mut wishes = Vec::new();
        for (index, (object, placement)) in ahead.into_iter().enumerate() {
            let Ok(layout) = self.cluster().layout(object.id.layout) else { continue };
            let mut offsets = placement.offsets();
            // At the far end only whole pieces are asked for, or each would be a single chunk.
            if let Manner::InPieces { piece_bytes, .. } = manner
                && placement.span.end() == address + bytes
                && bytes >= 2 * piece_bytes
            {
                offsets.end = offsets.end / piece_bytes * piece_bytes;
            }
            // The reader fetches the chunk that it is in by itself.
            let starts =
                self.chunks(&layout, offsets).filter(|it| index > 0 || *it >= placement.offset);
            wishes.extend(starts.map(|start| self.wish(&layout, &object, start, manner)));
        }
        self.cache.prefetch(wishes);
    }

    fn load(&self, loading: Loading<'_>) {
        let offsets = loading.offsets();
        let mut bytes = self.cluster().buffer((offsets.end - offsets.start) as usize);
        if get::range(self.cluster(), &loading.object, offsets.start, &mut bytes).is_ok() {
            loading.finish(bytes);
        }
    }

    /// The life of a background thread, between the two calls of [`Reader::set_prefetching`].
    pub fn keep_prefetching(&self) {
        while let Some(loading) = self.cache.next_prefetch() {
            self.load(loading);
        }
    }

    pub fn set_prefetching(&self, has_threads: bool) {
        self.cache.set_served(has_threads);
    }

    /// Frees the cache, and lets go of the objects that were to be read ahead.
    pub fn clear_cache(&self) {
        self.cache.clear();
    }

    /// Whether anything was read since the last call.
    pub fn take_was_used(&self) -> bool {
        self.was_used.swap(false, Ordering::Relaxed)
    }
}
