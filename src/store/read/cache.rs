//! Chunks of objects that were read ahead, and the guesswork of when to read ahead.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use crate::shares::{Buffer, Object, ObjectId};

/// So many interleaved runs of reads are followed.
const STREAMS: usize = 8;
const REMEMBERED_MISSES: usize = 32;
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
    chunks: BTreeMap<Key, Chunk>,
    /// Ready chunks, oldest first.
    order: VecDeque<Key>,
    bytes: u64,
    queue: VecDeque<(Arc<Object>, u64)>,
    /// Threads serve the queue.
    served: bool,
    /// The address after each run's last read, and its bytes so far. The latest run is first.
    streams: VecDeque<(u64, u64)>,
    misses: VecDeque<Key>,
    /// Chunks that were read through lately. A request that was overtaken must not bring them back.
    spent: VecDeque<Key>,
}

enum Chunk {
    Loading,
    Ready { bytes: Arc<Buffer>, unread: u64 },
}

/// The duty to load a chunk. Others wait for it until this is dropped.
pub struct Loading<'a> {
    cache: &'a Cache,
    key: Key,
}

impl CacheState {
    fn spend(&mut self, key: Key) {
        self.evict(key);
        self.queue.retain(|(object, offset)| (object.id, *offset) != key);
        self.spent.truncate(REMEMBERED_SPENT - 1);
        self.spent.push_front(key);
    }

    fn evict(&mut self, key: Key) {
        if let Some(Chunk::Ready { bytes, .. }) = self.chunks.remove(&key) {
            self.bytes -= bytes.len() as u64;
            self.order.retain(|other| *other != key);
        }
    }
}

impl Cache {
    pub fn new(limit: u64) -> Self {
        Self { limit, state: Mutex::default(), loaded: Condvar::new(), queued: Condvar::new() }
    }

    pub fn limit(&self) -> u64 {
        self.limit
    }

    /// Notes a read, and returns the bytes that its run had read before it. A read within `slack`
    /// of a run's end belongs to it: the kernel's requests overtake each other.
    pub fn follow(&self, addresses: Range<u64>, slack: u64) -> u64 {
        let streams = &mut self.state.lock().streams;
        let own = streams.iter().position(|(end, _)| end.abs_diff(addresses.start) <= slack);
        let (end, before) = own.and_then(|index| streams.remove(index)).unwrap_or_default();
        streams.truncate(STREAMS - 1);
        streams.push_front((end.max(addresses.end), before + (addresses.end - addresses.start)));
        before
    }

    /// Notes a miss, and says whether the same chunk was missed lately.
    pub fn missed_again(&self, key: Key) -> bool {
        let misses = &mut self.state.lock().misses;
        let again = misses.contains(&key);
        misses.truncate(REMEMBERED_MISSES - 1);
        misses.push_front(key);
        again
    }

    /// The chunk, after waiting if it is on its way. One that has been read through is let go,
    /// since the kernel has its bytes now and its buffer is best used again while it is warm.
    pub fn take(&self, key: Key, reading: u64) -> Option<Arc<Buffer>> {
        let mut state = self.state.lock();
        self.loaded
            .wait_while(&mut state, |state| matches!(state.chunks.get(&key), Some(Chunk::Loading)));
        let Chunk::Ready { bytes, unread } = state.chunks.get_mut(&key)? else { return None };
        *unread = unread.saturating_sub(reading);
        let bytes = bytes.clone();
        if *unread == 0 {
            state.spend(key);
        }
        Some(bytes)
    }

    /// Notes that a reader fetches this whole chunk by itself.
    pub fn bypass(&self, key: Key) {
        self.state.lock().spend(key);
    }

    /// `None` if the chunk is here or on its way.
    pub fn begin_loading(&self, key: Key) -> Option<Loading<'_>> {
        let mut state = self.state.lock();
        if state.chunks.contains_key(&key) {
            return None;
        }
        state.queue.retain(|(object, offset)| (object.id, *offset) != key);
        state.chunks.insert(key, Chunk::Loading);
        Some(Loading { cache: self, key })
    }

    pub fn prefetch(&self, object: &Arc<Object>, offset: u64) {
        let mut state = self.state.lock();
        let queued =
            state.queue.iter().any(|(other, start)| (other.id, *start) == (object.id, offset));
        if state.served
            && !queued
            && !state.spent.contains(&(object.id, offset))
            && state.queue.len() < 64
            && !state.chunks.contains_key(&(object.id, offset))
        {
            state.queue.push_back((object.clone(), offset));
            self.queued.notify_one();
        }
    }

    /// Waits for a chunk to prefetch. `None` when the threads are to end.
    pub fn next_prefetch(&self) -> Option<(Arc<Object>, u64)> {
        let mut state = self.state.lock();
        self.queued.wait_while(&mut state, |state| state.served && state.queue.is_empty());
        state.queue.pop_front()
    }

    pub fn set_served(&self, served: bool) {
        let mut state = self.state.lock();
        state.served = served;
        state.queue.clear();
        self.queued.notify_all();
    }

    pub fn clear(&self) {
        let mut state = self.state.lock();
        state.queue.clear();
        state.order.clear();
        state.chunks.retain(|_, chunk| matches!(chunk, Chunk::Loading));
        state.bytes = 0;
    }
}

impl Loading<'_> {
    pub fn finish(self, bytes: Buffer) {
        let mut state = self.cache.state.lock();
        let len = bytes.len() as u64;
        while let Some(oldest) =
            state.order.front().copied().filter(|_| state.bytes + len > self.cache.limit)
        {
            state.evict(oldest);
        }
        state.bytes += len;
        state.order.push_back(self.key);
        state.chunks.insert(self.key, Chunk::Ready { bytes: Arc::new(bytes), unread: len });
    }
}

impl Drop for Loading<'_> {
    fn drop(&mut self) {
        let mut state = self.cache.state.lock();
        if matches!(state.chunks.get(&self.key), Some(Chunk::Loading)) {
            state.chunks.remove(&self.key);
        }
        self.cache.loaded.notify_all();
    }
}
