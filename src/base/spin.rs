//! Waiting without sleeping, for what comes sooner than a thread can be woken.

use std::time::{Duration, Instant};

/// Asks `is_done` until it says so or `limit` has passed, and at least once. Returns its last answer.
pub fn until(limit: Duration, mut is_done: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !is_done() {
        if start.elapsed() >= limit {
            return false;
        }
        // What we wait for may be waiting for this very processor.
        std::thread::yield_now();
    }
    true
}
