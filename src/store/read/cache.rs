//! Chunks of objects that were read ahead, and the queue of those that are to be.

use std::collections::{BTreeMap, VecDeque};
use std::ops::{Deref, Range};
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use crate::shares::{Buffer, Object, ObjectId};

const MAX_QUEUED: usize = 64;
const REMEMBERED_SPENT: usize = 48;

/// An object, and the offset in it at which the chunk starts.
pub type Key = (ObjectId, u64);

pub struct Cache {
    limit: u64,
    state: Mutex<CacheState>,
    loaded: Condvar,
    queued: Condvar,
}

#[derive(Default)]
struct CacheState {
    chunks: BTreeMap<Key, Entry>,
    /// Ready chunks, oldest first.
    order: VecDeque<Key>,
    bytes: u64,
    queue: VecDeque<Wish>,
    /// Threads serve the queue.
    served: bool,
    /// Chunks that were read through lately. A request that was overtaken must not bring them back.
    spent: VecDeque<Key>,
}

enum Entry {
    Loading,
    Ready { chunk: Chunk, unread: u64 },
}

/// A part of a buffer that was loaded in one piece.
#[derive(Clone)]
pub struct Chunk {
    piece: Arc<Buffer>,
    part: Range<usize>,
}

impl Deref for Chunk {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        &self.piece[self.part.clone()]
    }
}

/// A chunk that is to be loaded.
#[derive(Clone)]
pub struct Wish {
    pub object: Arc<Object>,
    pub offsets: Range<u64>,
    pub manner: Manner,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Manner {
    /// By itself.
    Alone,
    /// In one piece of up to so many bytes with the next, since a request to a server is dear.
    /// With `in_order`, only one piece of an object is loaded at a time.
    InPieces { piece_bytes: u64, in_order: bool },
}

impl Wish {
    fn key(&self) -> Key {
        (self.object.id, self.offsets.start)
    }
}

/// The duty to load some chunks that follow each other. Others wait for them until this is dropped.
pub struct Loading<'a> {
    cache: &'a Cache,
    pub object: Arc<Object>,
    chunks: Vec<Range<u64>>,
}

impl CacheState {
    fn spend(&mut self, key: Key) {
        self.evict(key);
        self.unqueue(key);
        self.spent.truncate(REMEMBERED_SPENT - 1);
        self.spent.push_front(key);
    }

    fn evict(&mut self, key: Key) {
        if let Some(Entry::Ready { chunk, .. }) = self.chunks.remove(&key) {
            self.bytes -= chunk.len() as u64;
            self.order.retain(|other| *other != key);
        }
    }

    fn is_queued(&self, key: Key) -> bool {
        self.queue.iter().any(|wish| wish.key() == key)
    }

    fn unqueue(&mut self, key: Key) -> Option<Wish> {
        let index = self.queue.iter().position(|wish| wish.key() == key)?;
        self.queue.remove(index)
    }

    fn is_loading(&self, object: ObjectId) -> bool {
        let mut chunks = self.chunks.range((object, 0)..=(object, u64::MAX));
        chunks.any(|(_, entry)| matches!(entry, Entry::Loading))
    }

    /// Takes the first wishes that may be met now.
    fn take_wishes(&mut self) -> Option<(Arc<Object>, Vec<Range<u64>>)> {
        let may_begin = |wish: &&Wish| match wish.manner {
            Manner::InPieces { in_order: true, .. } => !self.is_loading(wish.object.id),
            _ => true,
        };
        let Wish { object, offsets, manner } = self.queue.iter().find(may_begin)?.clone();
        let Manner::InPieces { piece_bytes, .. } = manner else {
            self.unqueue((object.id, offsets.start));
            return Some((object, vec![offsets]));
        };
        let own = self.queue.iter().filter(|wish| wish.object.id == object.id);
        let mut start = own.map(|wish| wish.offsets.start).min()?;
        let end = (start + 1).next_multiple_of(piece_bytes);
        let mut chunks = Vec::new();
        while start < end
            && let Some(wish) = self.unqueue((object.id, start))
        {
            start = wish.offsets.end;
            chunks.push(wish.offsets);
        }
        Some((object, chunks))
    }
}

impl Cache {
    pub fn new(limit: u64) -> Self {
        Self { limit, state: Mutex::default(), loaded: Condvar::new(), queued: Condvar::new() }
    }

    pub fn limit(&self) -> u64 {
        self.limit
    }

    /// The chunk, after waiting if it is on its way. One that has been read through is let go,
    /// since the kernel has its bytes now and its buffer is best used again while it is warm.
    pub fn take(&self, key: Key, reading: u64) -> Option<Chunk> {
        let mut state = self.state.lock();
        self.loaded
            .wait_while(&mut state, |state| matches!(state.chunks.get(&key), Some(Entry::Loading)));
        let Entry::Ready { chunk, unread } = state.chunks.get_mut(&key)? else { return None };
        *unread = unread.saturating_sub(reading);
        let chunk = chunk.clone();
        if *unread == 0 {
            state.spend(key);
        }
        Some(chunk)
    }

    /// Notes that a reader fetches this whole chunk by itself.
    pub fn bypass(&self, key: Key) {
        self.state.lock().spend(key);
        self.loaded.notify_all();
    }

    /// For a chunk that a reader needs now. `None` if it is here or on its way, which one that is
    /// read in pieces is after a wait for its turn.
    pub fn demand(&self, wish: Wish) -> Option<Loading<'_>> {
        let key = wish.key();
        let mut state = self.state.lock();
        if state.chunks.contains_key(&key) || wish.offsets.is_empty() {
            return None;
        }
        state.unqueue(key);
        if wish.manner == Manner::Alone || !state.served {
            return Some(self.begin_loading(&mut state, wish.object, vec![wish.offsets]));
        }
        state.queue.push_front(wish);
        self.queued.notify_one();
        self.loaded.wait_while(&mut state, |state| state.is_queued(key));
        None
    }

    pub fn prefetch(&self, wishes: impl IntoIterator<Item = Wish>) {
        let mut state = self.state.lock();
        for wish in wishes {
            let key = wish.key();
            if state.served
                && !wish.offsets.is_empty()
                && state.queue.len() < MAX_QUEUED
                && !state.chunks.contains_key(&key)
                && !state.is_queued(key)
                && !state.spent.contains(&key)
            {
                state.queue.push_back(wish);
                self.queued.notify_one();
            }
        }
    }

    /// Waits for chunks to prefetch. `None` when the threads are to end.
    pub fn next_prefetch(&self) -> Option<Loading<'_>> {
        let mut state = self.state.lock();
        while state.served {
            if let Some((object, chunks)) = state.take_wishes() {
                return Some(self.begin_loading(&mut state, object, chunks));
            }
            self.queued.wait(&mut state);
        }
        None
    }

    fn begin_loading(
        &self,
        state: &mut CacheState,
        object: Arc<Object>,
        chunks: Vec<Range<u64>>,
    ) -> Loading<'_> {
        for offsets in &chunks {
            state.chunks.insert((object.id, offsets.start), Entry::Loading);
        }
        Loading { cache: self, object, chunks }
    }

    pub fn set_served(&self, served: bool) {
        let mut state = self.state.lock();
        state.served = served;
        state.queue.clear();
        self.queued.notify_all();
        self.loaded.notify_all();
    }

    pub fn clear(&self) {
        let mut state = self.state.lock();
        state.queue.clear();
        state.order.clear();
        state.chunks.retain(|_, entry| matches!(entry, Entry::Loading));
        state.bytes = 0;
        self.loaded.notify_all();
    }
}

impl Loading<'_> {
    /// The offsets of all its chunks together.
    pub fn offsets(&self) -> Range<u64> {
        self.chunks[0].start..self.chunks[self.chunks.len() - 1].end
    }

    pub fn finish(self, piece: Buffer) {
        let mut state = self.cache.state.lock();
        let len = piece.len() as u64;
        while let Some(oldest) =
            state.order.front().copied().filter(|_| state.bytes + len > self.cache.limit)
        {
            state.evict(oldest);
        }
        state.bytes += len;
        let piece = Arc::new(piece);
        let first = self.offsets().start;
        for Range { start, end } in &self.chunks {
            let key = (self.object.id, *start);
            let part = (start - first) as usize..(end - first) as usize;
            let chunk = Chunk { piece: piece.clone(), part };
            state.order.push_back(key);
            state.chunks.insert(key, Entry::Ready { chunk, unread: end - start });
        }
    }
}

impl Drop for Loading<'_> {
    fn drop(&mut self) {
        let mut state = self.cache.state.lock();
        for offsets in &self.chunks {
            let key = (self.object.id, offsets.start);
            if matches!(state.chunks.get(&key), Some(Entry::Loading)) {
                state.chunks.remove(&key);
            }
        }
        self.cache.loaded.notify_all();
        // The next piece of this object may begin.
        if !state.queue.is_empty() {
            self.cache.queued.notify_one();
        }
    }
}
