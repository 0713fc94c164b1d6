//! How fast an upload may go, and how it tells that it is getting on.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;

/// An upload is paced, and reports its progress, in pieces of this size.
pub const PIECE_BYTES: usize = 32 << 10;
/// Timers are coarse. So much time that went unused may be made up for.
const SLACK: Duration = Duration::from_millis(20);

/// One bound on the bytes that go to all remote nodes together.
pub struct UploadLimit {
    bytes_per_second: NonZeroU64,
    /// When all that was let through so far will have had its time.
    free_at: Mutex<Instant>,
}

impl UploadLimit {
    pub fn new(bytes_per_second: NonZeroU64) -> Self {
        Self { bytes_per_second, free_at: Mutex::new(Instant::now()) }
    }

    /// Books `bytes` behind all that is booked, and returns how long after `now` they may go.
    fn book(&self, bytes: usize, now: Instant) -> Duration {
        let mut free_at = self.free_at.lock();
        let start = (*free_at).max(now.checked_sub(SLACK).unwrap_or(now));
        let seconds = bytes as f64 / self.bytes_per_second.get() as f64;
        *free_at = start + Duration::from_secs_f64(seconds);
        start.saturating_duration_since(now)
    }
}

/// A file to store.
#[derive(Clone, Default)]
pub struct Transfer {
    pub bytes: Bytes,
    pub limit: Option<Arc<UploadLimit>>,
    pub on_progress: Option<Arc<dyn Fn() + Send + Sync>>,
}

impl Transfer {
    /// How long to wait before so many bytes go to a server.
    pub fn delay_for(&self, bytes: usize) -> Duration {
        self.limit.as_ref().map_or(Duration::ZERO, |limit| limit.book(bytes, Instant::now()))
    }

    /// The server, or the connection to it, has taken some bytes.
    pub fn note_progress(&self) {
        if let Some(on_progress) = &self.on_progress {
            on_progress();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_queue_up_and_a_pause_earns_no_burst() {
        let limit = UploadLimit::new(NonZeroU64::new(1000).unwrap());
        let later = Instant::now() + Duration::from_secs(3600);
        let delays = [500, 2000, 1].map(|bytes| limit.book(bytes, later).as_millis());
        assert_eq!(delays, [0, 480, 2480]);
    }
}
