//! The chunks that are to be loaded, and which of them go into one request. No I/O.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::cache::{Cache, ChunkKey, Loading};
use crate::shares::Object;

const MAX_QUEUED: usize = 64;

/// A chunk that is to be loaded.
#[derive(Clone)]
pub struct ChunkRequest {
    pub object: Arc<Object>,
    pub offsets: Range<u64>,
    /// The object is cut into pieces of this size, and the queued chunks of one are loaded together.
    pub piece_bytes: u64,
    /// The object's pieces are loaded one at a time, from its start on.
    pub in_order: bool,
}

impl ChunkRequest {
    pub fn key(&self) -> ChunkKey {
        (self.object.id, self.offsets.start)
    }

    fn is_wanted_ahead(&self, cache: &Cache) -> bool {
        !self.offsets.is_empty() && !cache.has(self.key()) && !cache.was_spent(self.key())
    }

    fn may_begin(&self, cache: &Cache) -> bool {
        !self.in_order || !cache.is_loading(self.object.id)
    }
}

/// Only its owner begins loads, so no chunk enters the cache between a look and a load.
#[derive(Default)]
pub struct PrefetchQueue(VecDeque<ChunkRequest>);

impl PrefetchQueue {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn push(&mut self, cache: &Cache, request: ChunkRequest) {
        if self.0.len() < MAX_QUEUED
            && self.index(request.key()).is_none()
            && request.is_wanted_ahead(cache)
        {
            self.0.push_back(request);
        }
    }

    /// The first piece that may be loaded now.
    pub fn next<'a>(&mut self, cache: &'a Cache) -> Option<(Arc<Object>, Loading<'a>)> {
        self.0.retain(|request| request.is_wanted_ahead(cache));
        let first = self.0.iter().find(|request| request.may_begin(cache))?.clone();
        Some((first.object.clone(), self.begin(cache, &first)))
    }

    /// For a chunk that a reader needs now, and that the cache lacks: its piece, or one that must
    /// come before it. `None` while another piece of the object must end first.
    pub fn next_for<'a>(&mut self, cache: &'a Cache, needed: &ChunkRequest) -> Option<Loading<'a>> {
        self.0.retain(|request| request.key() != needed.key() && request.is_wanted_ahead(cache));
        self.0.push_front(needed.clone());
        needed.may_begin(cache).then(|| self.begin(cache, needed))
    }

    fn index(&self, key: ChunkKey) -> Option<usize> {
        self.0.iter().position(|request| request.key() == key)
    }

    fn begin<'a>(&mut self, cache: &'a Cache, first: &ChunkRequest) -> Loading<'a> {
        let (id, size) = (first.object.id, first.piece_bytes);
        let own = self.0.iter().filter(|it| it.object.id == id).map(|it| it.offsets.start);
        let earliest =
            own.filter(|start| first.in_order || start / size == first.offsets.start / size).min();
        let mut start = earliest.expect("the request is queued");
        let end = (start + 1).next_multiple_of(size);
        let mut chunks = Vec::new();
        while start < end
            && let Some(request) = self.index((id, start)).and_then(|index| self.0.remove(index))
        {
            start = request.offsets.end;
            chunks.push(request.offsets);
        }
        cache.begin_loading(id, chunks)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shares::hooks::forge;

    /// Chunks have ten bytes, and pieces forty.
    fn request(serial: u64, start: u64, in_order: bool) -> ChunkRequest {
        ChunkRequest {
            object: forge::object(serial),
            offsets: start..start + 10,
            piece_bytes: 40,
            in_order,
        }
    }

    fn queue_of(cache: &Cache, chunks: &[(u64, u64)], in_order: bool) -> PrefetchQueue {
        let mut queue = PrefetchQueue::default();
        chunks
            .iter()
            .for_each(|&(serial, start)| queue.push(cache, request(serial, start, in_order)));
        queue
    }

    fn all_that_may_begin(queue: &mut PrefetchQueue, cache: &Cache) -> Vec<(u64, Range<u64>)> {
        let loads: Vec<_> = std::iter::from_fn(|| queue.next(cache)).collect();
        loads.iter().map(|(object, loading)| (object.id.serial, loading.offsets())).collect()
    }

    #[test]
    fn neighbours_in_one_piece_are_loaded_together_and_none_twice() {
        let cache = Cache::new(1000);
        let chunks = [(1, 30), (1, 20), (1, 20), (1, 40), (1, 50), (1, 60), (2, 0)];
        let mut queue = queue_of(&cache, &chunks, false);
        cache.bypass(request(1, 50, false).key());
        assert_eq!(
            all_that_may_begin(&mut queue, &cache),
            [(1, 20..40), (1, 40..50), (1, 60..70), (2, 0..10)]
        );
    }

    #[test]
    fn in_order_an_object_has_one_piece_under_way_and_the_next_object_goes_ahead() {
        let cache = Cache::new(1000);
        let mut queue = queue_of(&cache, &[(1, 40), (1, 30), (2, 0)], true);
        assert_eq!(all_that_may_begin(&mut queue, &cache), [(1, 30..40), (2, 0..10)]);
        assert_eq!(all_that_may_begin(&mut queue, &cache), [(1, 40..50)]);
    }

    #[test]
    fn a_reader_jumps_the_queue_but_not_the_order_of_its_object() {
        let cache = Cache::new(1000);
        let chunks = [(2, 0), (1, 0), (1, 50)];
        let loading = queue_of(&cache, &chunks, false).next_for(&cache, &request(1, 40, false));
        assert_eq!(loading.map(|it| it.offsets()), Some(40..60));

        let (mut queue, needed) = (queue_of(&cache, &chunks, true), request(1, 40, true));
        let earlier = queue.next_for(&cache, &needed).unwrap();
        assert_eq!(earlier.offsets(), 0..10);
        assert!(queue.next_for(&cache, &needed).is_none());
        drop(earlier);
        assert_eq!(queue.next_for(&cache, &needed).map(|it| it.offsets()), Some(40..60));
    }
}
