//! From addresses to bytes.
//!
//! Invariants:
//! - What was located stays readable, because it holds the handles of its objects.
//! - The cache only saves time. Whatever it fails to give is fetched by itself, so damage in a chunk
//!   costs no byte beside it.
//! - A reader waits only for loads that are under way, never for a thread to take one up.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use parking_lot::Mutex;

use super::ahead::{self, FetchSize, ReadAhead, ReadContext, ReadHint};
use super::cache::{Cache, Chunk, Loading};
use super::queue::{ChunkRequest, PrefetchQueue};
use crate::base::{Bell, Next};
use crate::shares::{self, Object, Profile, Sources, get};
use crate::store::buffer::dirty::Unstored;
use crate::store::error::Error;
use crate::store::index::span::{Placement, Span};
use crate::store::log::Log;

const MAX_PLACEMENTS_AHEAD: usize = 64;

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

/// How an object is cut up for the nodes that it is read from.
struct Chunking {
    object: Arc<Object>,
    object_bytes: u64,
    /// Whole stripes, and no more than are fetched at once.
    chunk_bytes: u64,
    piece_bytes: u64,
    profile: Profile,
}

impl Chunking {
    fn of(log: &Log, object: &Arc<Object>) -> Result<Self, shares::Error> {
        let layout = log.cluster.layout(object.id.layout)?;
        let stripes = log.options.piece_bytes() / layout.stripe_bytes();
        let chunk_bytes = stripes.clamp(1, layout.batch_stripes()) * layout.stripe_bytes();
        let profile = Sources::for_object(log.cluster.node_map(&layout), &layout, object).profile();
        let piece_bytes = ahead::piece_bytes(&log.options, &profile, chunk_bytes);
        let object_bytes = object.stripes * layout.stripe_bytes();
        Ok(Self { object: object.clone(), object_bytes, chunk_bytes, piece_bytes, profile })
    }

    /// The chunks that these offsets touch.
    fn chunks(&self, offsets: Range<u64>) -> impl Iterator<Item = ChunkRequest> {
        let starts = offsets.start / self.chunk_bytes * self.chunk_bytes..offsets.end;
        starts.step_by(self.chunk_bytes as usize).map(|start| ChunkRequest {
            object: self.object.clone(),
            offsets: start..self.object_bytes.clamp(start, start + self.chunk_bytes),
            piece_bytes: self.piece_bytes,
            in_order: self.profile.jumps_are_slow,
        })
    }
}

pub struct Reader {
    log: Arc<Log>,
    ahead: Mutex<ReadAhead>,
    queue: Mutex<PrefetchQueue>,
    cache: Cache,
    /// Without any, nothing is queued ahead.
    prefetchers: AtomicUsize,
    /// Their bell.
    pub has_work: Arc<Bell>,
    /// Something was read since upkeep last asked.
    was_used: AtomicBool,
}

impl Reader {
    pub fn new(log: Arc<Log>) -> Self {
        Self {
            ahead: Mutex::new(ReadAhead::new(&log.options)),
            queue: Mutex::default(),
            cache: Cache::new(log.options.cache_bytes()),
            prefetchers: AtomicUsize::new(0),
            has_work: Arc::default(),
            was_used: AtomicBool::new(true),
            log,
        }
    }

    pub fn locate(&self, span: Span) -> Result<Located, Error> {
        let state = self.log.lock();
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

    /// Before it gives up, it calls `reconnect`: a node that we took for absent may be back.
    pub fn read(
        &self,
        located: &Located,
        hint: ReadHint,
        mut out: &mut [u8],
        reconnect: &dyn Fn(),
    ) -> Result<(), Error> {
        if !self.was_used.swap(true, Ordering::Relaxed) {
            self.log.cluster.wakeup.ring();
        }
        let request_bytes = out.len() as u64;
        for piece in &located.pieces {
            let (target, rest) = out.split_at_mut(piece.len() as usize);
            match piece {
                Piece::Unstored(unstored) => target.copy_from_slice(unstored.bytes()),
                Piece::Stored(object, placement) => {
                    if self.read_stored(object, *placement, hint, request_bytes, target).is_err() {
                        reconnect();
                        get::range(&self.log.cluster, object, placement.offset, target)?;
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
        hint: ReadHint,
        request_bytes: u64,
        out: &mut [u8],
    ) -> Result<(), shares::Error> {
        let (cluster, chunking) = (&self.log.cluster, Chunking::of(&self.log, object)?);
        let is_warm = cluster.warmth.is_warm();
        let context = ReadContext { hint, request_bytes, profile: chunking.profile, is_warm };
        let forecast = self.ahead.lock().forecast(placement.span.range(), &context);
        self.read_ahead(Span::new(placement.span.end(), forecast.ahead_bytes));
        for request in chunking.chunks(placement.offsets()) {
            let start = request.offsets.start;
            let Some(part) = placement.part_at(start..start + chunking.chunk_bytes) else {
                continue;
            };
            let chunk = self.cache.take(request.key(), part.span.len);
            let chunk = chunk
                .or_else(|| self.after_miss(&chunking, &request, part.span.len, forecast.on_miss));
            let target = &mut out[part.offsets_from(placement.offset)];
            match chunk.as_ref().and_then(|chunk| chunk.get(part.offsets_from(start))) {
                Some(bytes) => target.copy_from_slice(bytes),
                None => get::range(cluster, object, part.offset, target)?,
            }
        }
        Ok(())
    }

    /// Loads the chunk of which `len` bytes are wanted, if that pays.
    fn after_miss(
        &self,
        chunking: &Chunking,
        request: &ChunkRequest,
        len: u64,
        size: Option<FetchSize>,
    ) -> Option<Chunk> {
        let Chunking { object_bytes, profile, .. } = chunking;
        if len == chunking.chunk_bytes && !profile.is_billed {
            // It is decoded straight into the caller's buffer.
            self.cache.bypass(request.key());
            return None;
        }
        match size
            .unwrap_or_else(|| self.ahead.lock().after_miss(request.key(), *object_bytes, profile))
        {
            FetchSize::Blocks => return None,
            FetchSize::Chunk => {}
            FetchSize::Object => self.prefetch(chunking.chunks(0..*object_bytes)),
        }
        self.load_now(request);
        self.cache.take(request.key(), len)
    }

    /// Returns when a load of this chunk has been tried, or is under way.
    fn load_now(&self, needed: &ChunkRequest) {
        loop {
            let mut queue = self.queue.lock();
            if needed.offsets.is_empty() || self.cache.has(needed.key()) {
                return;
            }
            let loading = queue.next_for(&self.cache, needed);
            drop(queue);
            match loading {
                Some(loading) if loading.offsets().contains(&needed.offsets.start) => {
                    return self.load(&needed.object, loading);
                }
                Some(earlier) => self.load(&needed.object, earlier),
                None => self.cache.wait_for_loads(needed.object.id),
            }
        }
    }

    fn load(&self, object: &Object, loading: Loading<'_>) {
        let (cluster, offsets) = (&self.log.cluster, loading.offsets());
        let mut bytes = cluster.buffer((offsets.end - offsets.start) as usize);
        match get::range(cluster, object, offsets.start, &mut bytes) {
            Ok(()) => loading.finish(bytes),
            Err(_) => drop(loading),
        }
        // The next piece of this object may begin.
        self.call_prefetcher();
    }

    /// Frees the cache, and lets go of the objects that were to be read ahead.
    pub fn clear_cache(&self) {
        self.queue.lock().clear();
        self.cache.clear();
    }

    /// Whether anything was read since the last call.
    pub fn take_was_used(&self) -> bool {
        self.was_used.swap(false, Ordering::Relaxed)
    }
}

/// Reading ahead.
impl Reader {
    /// Queues the chunks that hold the live data in `window`.
    fn read_ahead(&self, window: Span) {
        if window.len == 0 {
            return;
        }
        let state = self.log.lock();
        let live =
            state.index.locate(window.range()).filter(|(_, it)| state.index.any_live(it.span));
        let placements: Vec<(Arc<Object>, Placement)> =
            live.take(MAX_PLACEMENTS_AHEAD).map(|(object, part)| (object.clone(), part)).collect();
        drop(state);
        for (index, (object, placement)) in placements.iter().enumerate() {
            let Ok(chunking) = Chunking::of(&self.log, object) else { continue };
            let (mut offsets, piece) = (placement.offsets(), chunking.piece_bytes);
            // At the far end only whole pieces are asked for, or each would be a single chunk.
            if chunking.profile.is_billed
                && placement.span.end() == window.end()
                && window.len >= 2 * piece
            {
                offsets.end = offsets.end / piece * piece;
            }
            // The reader fetches the chunk that it is in by itself.
            let is_ahead = |it: &ChunkRequest| index > 0 || it.offsets.start >= placement.offset;
            self.prefetch(chunking.chunks(offsets).filter(is_ahead));
        }
    }

    fn prefetch(&self, requests: impl Iterator<Item = ChunkRequest>) {
        if self.prefetchers.load(Ordering::Relaxed) > 0 {
            let mut queue = self.queue.lock();
            requests.for_each(|request| queue.push(&self.cache, request));
            drop(queue);
            self.call_prefetcher();
        }
    }

    fn call_prefetcher(&self) {
        if !self.queue.lock().is_empty() {
            self.has_work.ring();
        }
    }
}

/// A task that loads what is queued. Reads are read ahead of while there is one.
pub struct Prefetcher(Arc<Reader>);

impl Prefetcher {
    pub fn new(reader: Arc<Reader>) -> Self {
        reader.prefetchers.fetch_add(1, Ordering::Relaxed);
        Self(reader)
    }

    pub fn step(&self) -> Next {
        let next = self.0.queue.lock().next(&self.0.cache);
        let Some((object, loading)) = next else { return Next::WHEN_RUNG };
        self.0.call_prefetcher();
        self.0.load(&object, loading);
        Next::NOW
    }
}

impl Drop for Prefetcher {
    fn drop(&mut self) {
        if self.0.prefetchers.fetch_sub(1, Ordering::Relaxed) == 1 {
            self.0.queue.lock().clear();
        }
    }
}
