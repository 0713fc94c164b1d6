//! Large buffers that are used again, since faulting in fresh memory costs more than encoding it.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

/// Below this the allocator reuses memory well enough.
const SMALLEST_POOLED: usize = 64 << 10;

pub struct Pool {
    limit: usize,
    state: Mutex<PoolState>,
}

#[derive(Default)]
struct PoolState {
    idle: Vec<Vec<u8>>,
    /// Of buffers in use and idle ones together.
    bytes: usize,
}

/// Bytes whose first content is arbitrary: whatever the last user left.
pub struct Buffer {
    bytes: Vec<u8>,
    len: usize,
    home: Option<Arc<Pool>>,
}

impl Pool {
    /// Idle buffers are freed whenever they and those in use come to more than `limit`.
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, state: Mutex::default() })
    }

    pub fn take(self: &Arc<Self>, len: usize) -> Buffer {
        if len < SMALLEST_POOLED {
            return Buffer { bytes: vec![0; len], len, home: None };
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
        Buffer { bytes, len, home: Some(self.clone()) }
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

impl PoolState {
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
            pool.state.lock().idle.push(std::mem::take(&mut self.bytes));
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
