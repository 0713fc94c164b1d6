//! Chunks of objects that were fetched before they were asked for. No I/O.
//!
//! Invariants:
//! - A chunk is loaded by one thread at a time, and others who want it wait for that one.
//! - A load that fails leaves nothing behind.
//! - The oldest chunks make way for a new load, so that the cache stays within its limit.

use std::collections::{BTreeMap, VecDeque};
use std::ops::{Deref, Range};
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use crate::shares::{Buffer, ObjectId};

const REMEMBERED_SPENT: usize = 48;

/// An object, and the offset in it at which the chunk starts.
pub type ChunkKey = (ObjectId, u64);

pub struct Cache {
    limit: u64,
    state: Mutex<CacheState>,
    load_ended: Condvar,
}

#[derive(Default)]
struct CacheState {
    chunks: BTreeMap<ChunkKey, CacheEntry>,
    /// Ready chunks, oldest first.
    order: VecDeque<ChunkKey>,
    bytes: u64,
    /// Chunks that were read through lately.
    spent: VecDeque<ChunkKey>,
}

enum CacheEntry {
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

/// The duty to load some chunks that follow each other. Others wait for them until this is dropped.
pub struct Loading<'a> {
    cache: &'a Cache,
    object: ObjectId,
    chunks: Vec<Range<u64>>,
}

impl CacheState {
    fn spend(&mut self, key: ChunkKey) {
        self.evict(key);
        self.spent.truncate(REMEMBERED_SPENT - 1);
        self.spent.push_front(key);
    }

    fn evict(&mut self, key: ChunkKey) {
        if let Some(CacheEntry::Ready { chunk, .. }) = self.chunks.remove(&key) {
            self.bytes -= chunk.len() as u64;
            self.order.retain(|other| *other != key);
        }
    }

    fn is_loading(&self, object: ObjectId) -> bool {
        let mut chunks = self.chunks.range((object, 0)..=(object, u64::MAX));
        chunks.any(|(_, entry)| matches!(entry, CacheEntry::Loading))
    }
}

impl Cache {
    pub fn new(limit: u64) -> Self {
        Self { limit, state: Mutex::default(), load_ended: Condvar::new() }
    }

    /// The chunk, after waiting if it is on its way. One that has been read through is let go,
    /// since the kernel has its bytes now and its buffer is best used again while it is warm.
    pub fn take(&self, key: ChunkKey, reading: u64) -> Option<Chunk> {
        let mut state = self.state.lock();
        let is_loading =
            |state: &mut CacheState| matches!(state.chunks.get(&key), Some(CacheEntry::Loading));
        self.load_ended.wait_while(&mut state, is_loading);
        let CacheEntry::Ready { chunk, unread } = state.chunks.get_mut(&key)? else { return None };
        *unread = unread.saturating_sub(reading);
        let chunk = chunk.clone();
        if *unread == 0 {
            state.spend(key);
        }
        Some(chunk)
    }

    /// Notes that a reader fetches this whole chunk by itself.
    pub fn bypass(&self, key: ChunkKey) {
        let mut state = self.state.lock();
        if !matches!(state.chunks.get(&key), Some(CacheEntry::Loading)) {
            state.spend(key);
        }
    }

    /// Whether the chunk is here or on its way.
    pub fn has(&self, key: ChunkKey) -> bool {
        self.state.lock().chunks.contains_key(&key)
    }

    /// Whether it was read through lately. A request that was overtaken must not bring it back.
    pub fn was_spent(&self, key: ChunkKey) -> bool {
        self.state.lock().spent.contains(&key)
    }

    pub fn is_loading(&self, object: ObjectId) -> bool {
        self.state.lock().is_loading(object)
    }

    pub fn wait_for_loads(&self, object: ObjectId) {
        self.load_ended.wait_while(&mut self.state.lock(), |state| state.is_loading(object));
    }

    /// For chunks that it does not have.
    pub fn begin_loading(&self, object: ObjectId, chunks: Vec<Range<u64>>) -> Loading<'_> {
        let mut state = self.state.lock();
        for offsets in &chunks {
            let before = state.chunks.insert((object, offsets.start), CacheEntry::Loading);
            assert!(before.is_none(), "a chunk is loaded once");
        }
        Loading { cache: self, object, chunks }
    }

    pub fn clear(&self) {
        let mut state = self.state.lock();
        state.order.clear();
        state.chunks.retain(|_, entry| matches!(entry, CacheEntry::Loading));
        state.bytes = 0;
    }
}

impl Loading<'_> {
    /// The offsets of all its chunks together.
    pub fn offsets(&self) -> Range<u64> {
        self.chunks[0].start..self.chunks[self.chunks.len() - 1].end
    }

    pub fn finish(mut self, piece: Buffer) {
        let mut state = self.cache.state.lock();
        state.bytes += piece.len() as u64;
        while let Some(oldest) =
            state.order.front().copied().filter(|_| state.bytes > self.cache.limit)
        {
            state.evict(oldest);
        }
        let (piece, first) = (Arc::new(piece), self.offsets().start);
        for Range { start, end } in self.chunks.drain(..) {
            let part = (start - first) as usize..(end - first) as usize;
            let chunk = Chunk { piece: piece.clone(), part };
            state.order.push_back((self.object, start));
            state
                .chunks
                .insert((self.object, start), CacheEntry::Ready { chunk, unread: end - start });
        }
    }
}

impl Drop for Loading<'_> {
    fn drop(&mut self) {
        let mut state = self.cache.state.lock();
        for offsets in &self.chunks {
            state.chunks.remove(&(self.object, offsets.start));
        }
        self.cache.load_ended.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shares::hooks::forge;

    /// Chunks of ten bytes, each of which holds its own offset.
    fn load(cache: &Cache, object: ObjectId, offsets: Range<u8>) {
        let chunks = offsets.clone().step_by(10).map(|start| start.into()..u64::from(start) + 10);
        cache
            .begin_loading(object, chunks.collect())
            .finish(forge::buffer(&Vec::from_iter(offsets)));
    }

    #[test]
    fn a_chunk_stays_until_it_is_read_through() {
        let (cache, id) = (Cache::new(100), forge::object(1).id);
        load(&cache, id, 0..20);
        assert_eq!(cache.take((id, 10), 4).unwrap()[..2], [10, 11]);
        assert!(cache.has((id, 10)) && !cache.was_spent((id, 10)));
        assert!(cache.take((id, 10), 6).is_some());
        assert!(
            cache.take((id, 10), 1).is_none() && cache.was_spent((id, 10)) && cache.has((id, 0))
        );
    }

    #[test]
    fn the_oldest_chunks_make_way() {
        let (cache, id) = (Cache::new(30), forge::object(1).id);
        load(&cache, id, 0..30);
        load(&cache, id, 30..50);
        assert_eq!(
            [0, 10, 20, 30, 40].map(|at| cache.has((id, at))),
            [false, false, true, true, true]
        );
    }

    #[test]
    fn a_reader_waits_for_a_load_whether_that_succeeds_or_fails() {
        let (cache, id) = (Cache::new(100), forge::object(1).id);
        for succeeds in [false, true] {
            let loading = cache.begin_loading(id, vec![0..1, 1..2]);
            cache.clear();
            cache.bypass((id, 1));
            assert!(cache.is_loading(id));
            let taken = std::thread::scope(|scope| {
                let reader = scope.spawn(|| cache.take((id, 1), 1).map(|chunk| chunk[0]));
                if succeeds {
                    loading.finish(forge::buffer(&[6, 7]))
                } else {
                    drop(loading)
                }
                reader.join().unwrap()
            });
            assert_eq!((taken, cache.has((id, 0))), (succeeds.then_some(7), succeeds));
        }
    }
}
