//! A guess at whether shares come from the system's cache.

use std::sync::atomic::{AtomicU32, Ordering};

const FULL: u32 = 256;
/// One miss undoes so many hits.
const MISS: u32 = 12;

#[derive(Default)]
pub struct Warmth(AtomicU32);

impl Warmth {
    /// Reading ahead then hides no wait.
    pub fn is_warm(&self) -> bool {
        self.0.load(Ordering::Relaxed) > FULL / 8
    }

    pub(super) fn note_fetch(&self, was_cached: bool) {
        // Threads may overwrite each other's counts, which a guess can bear.
        let warmth = self.0.load(Ordering::Relaxed);
        let warmth = if was_cached { FULL.min(warmth + 1) } else { warmth.saturating_sub(MISS) };
        self.0.store(warmth, Ordering::Relaxed);
    }
}
