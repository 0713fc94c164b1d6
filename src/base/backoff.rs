//! Waits that double with each failure.

use std::time::Duration;

#[derive(Clone, Copy)]
pub struct Backoff {
    pub first: Duration,
    pub longest: Duration,
}

impl Backoff {
    /// The wait after a failure, given the wait after the one before it, if there was one.
    pub fn after(self, last: Option<Duration>) -> Duration {
        last.map_or(self.first, |last| last.saturating_mul(2).clamp(self.first, self.longest))
    }
}
