//! Large buffers that are used again, since faulting in fresh memory costs more than encoding it.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Condvar, Mutex};

/// Below this the allocator reuses memory well enough.
const SMALLEST_POOLED: usize = 64 << 10;

/// A read takes up to so many times its size, for its shares and the chunk that it lies in.
const BYTES_PER_READ_BYTE: usize = 4;
/// So many reads go ahead however short memory is. Another waits for this long at most, since
/// those may be stuck on a node.
const LEAST_READS: usize = 2;
const READ_PATIENCE: Duration = Duration::from_secs(1);

pub struct BufferPool {
    limit: usize,
    state: Mutex<BufferPoolState>,
    read_ended: Condvar,
}

#[derive(Default)]
struct BufferPoolState {
    idle: Vec<Vec<u8>>,
    /// Of buffers in use and idle ones together.
    bytes: usize,
    reads: usize,
}

/// Bytes whose first content is arbitrary: whatever the last user left.
pub struct Buffer {
    bytes: Vec<u8>,
    len: usize,
    home: Option<Arc<BufferPool>>,
    is_for_read: bool,
}

impl BufferPool {
    /// Idle buffers are freed whenever they and those in use come to more than `limit`.
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, state: Mutex::default(), read_ended: Condvar::new() })
    }

    pub fn take(self: &Arc<Self>, len: usize) -> Buffer {
        if len < SMALLEST_POOLED {
            return Buffer { bytes: vec![0; len], len, home: None, is_for_read: false };
        }
        let mut state = self.state.lock();
        // The latest to come back is the likeliest to be in the processor's cache.
        let fitting = state.idle.iter().rposition(|idle| (len..len * 2).contains(&idle.len()));
        let bytes = match fitting {
            Some(index) => state.idle.remove(index),
            None => {
                state.bytes += len;
                let freed = state.shrink_to(self.limit);
                drop(state);
                drop(freed);
                allocate(len)
            }
        };
        Buffer { bytes, len, home: Some(self.clone()), is_for_read: false }
    }

    /// For what a program reads. While memory is short, large reads take turns.
    pub fn take_for_read(self: &Arc<Self>, len: usize) -> Buffer {
        if len < SMALLEST_POOLED {
            return self.take(len);
        }
        let must_wait = |state: &mut BufferPoolState| {
            let in_use = state.bytes - state.idle.iter().map(Vec::len).sum::<usize>();
            let coming = (state.reads + 1) * BYTES_PER_READ_BYTE * len;
            state.reads >= LEAST_READS && in_use + coming > self.limit
        };
        let mut state = self.state.lock();
        self.read_ended.wait_while_for(&mut state, must_wait, READ_PATIENCE);
        state.reads += 1;
        drop(state);
        let mut buffer = self.take(len);
        buffer.is_for_read = true;
        buffer
    }

    pub fn free_idle(&self) {
        let freed = self.state.lock().shrink_to(0);
        drop(freed);
    }
}

/// Asks for huge pages, each of which takes one fault instead of 512.
fn allocate(len: usize) -> Vec<u8> {
    const HUGE_PAGE: usize = 2 << 20;
    let mut bytes = vec![0; len];
    let skipped = bytes.as_ptr().align_offset(HUGE_PAGE);
    if let Some(pages) = bytes.get_mut(skipped..).filter(|pages| pages.len() >= HUGE_PAGE) {
        // SAFETY: the range starts on a page and lies inside `bytes`. The advice changes no content,
        // and a kernel that does not know it returns an error, which is as good.
        unsafe {
            libc::madvise(
                pages.as_mut_ptr().cast(),
                pages.len() / HUGE_PAGE * HUGE_PAGE,
                libc::MADV_HUGEPAGE,
            )
        };
    }
    bytes
}

impl BufferPoolState {
    fn shrink_to(&mut self, limit: usize) -> Vec<Vec<u8>> {
        let mut count = 0;
        while self.bytes > limit && count < self.idle.len() {
            self.bytes -= self.idle[count].len();
            count += 1;
        }
        self.idle.drain(..count).collect()
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if let Some(pool) = &self.home {
            let mut state = pool.state.lock();
            state.idle.push(std::mem::take(&mut self.bytes));
            if self.is_for_read {
                state.reads -= 1;
                pool.read_ended.notify_all();
            }
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl From<Buffer> for Bytes {
    /// Copies nothing. The buffer goes back to its pool with the last clone.
    fn from(buffer: Buffer) -> Self {
        Self::from_owner(buffer)
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[..self.len]
    }
}
