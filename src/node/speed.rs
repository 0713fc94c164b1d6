//! How long a node takes over a read of some size, learnt from its last few. No I/O.

use std::collections::VecDeque;
use std::time::Duration;

/// A read of up to this size takes the node's latency, and little more.
const SMALL_BYTES: u64 = 64 << 10;
const SAMPLES: usize = 7;
/// So few samples could all be chance.
const LEAST_SAMPLES: usize = 3;
/// A node that is avoided gives no samples. After this long it is asked again.
const LIFETIME: Duration = Duration::from_secs(30);

#[derive(Clone, Default)]
struct Samples {
    seconds: VecDeque<f64>,
    last_at: Duration,
}

impl Samples {
    fn add(&mut self, seconds: f64, now: Duration) {
        self.seconds.truncate(SAMPLES - 1);
        self.seconds.push_front(seconds);
        self.last_at = now;
    }

    fn median(&self) -> Option<f64> {
        let mut sorted = [f64::INFINITY; SAMPLES];
        for (place, sample) in sorted.iter_mut().zip(&self.seconds) {
            *place = *sample;
        }
        sorted.sort_unstable_by(f64::total_cmp);
        Some(sorted[self.seconds.len().checked_sub(1)? / 2])
    }

    fn best(&self, now: Duration) -> Option<f64> {
        let is_known = self.seconds.len() >= LEAST_SAMPLES && now < self.last_at + LIFETIME;
        self.seconds.iter().copied().reduce(f64::min).filter(|_| is_known)
    }
}

#[derive(Clone, Default)]
pub struct ReadSpeed {
    latency: Samples,
    per_byte: Samples,
}

impl ReadSpeed {
    pub fn record(&mut self, bytes: u64, took: Duration, now: Duration) {
        if bytes <= SMALL_BYTES {
            return self.latency.add(took.as_secs_f64(), now);
        }
        let latency = self.latency().unwrap_or_default();
        let transfer = took.saturating_sub(latency).max(took / 4);
        self.per_byte.add(transfer.as_secs_f64() / bytes as f64, now);
    }

    pub fn latency(&self) -> Option<Duration> {
        self.latency.median().map(Duration::from_secs_f64)
    }

    /// What a read of this size usually takes, if one like it has been seen.
    pub fn usual(&self, bytes: u64) -> Option<Duration> {
        self.estimate(bytes, Samples::median)
    }

    /// What it takes at best, if there are enough recent reads like it.
    pub fn best(&self, bytes: u64, now: Duration) -> Option<Duration> {
        self.estimate(bytes, |samples| samples.best(now))
    }

    /// For a size that no node has been seen to read: a new connection starts slowly.
    pub fn guess(latency: Duration, bytes: u64) -> Duration {
        latency.mul_f64((bytes as f64 / SMALL_BYTES as f64).max(1.0))
    }

    fn estimate(&self, bytes: u64, pick: impl Fn(&Samples) -> Option<f64>) -> Option<Duration> {
        if bytes <= SMALL_BYTES {
            return pick(&self.latency).map(Duration::from_secs_f64);
        }
        let transfer = Duration::from_secs_f64(pick(&self.per_byte)? * bytes as f64);
        Some(self.latency().unwrap_or_default() + transfer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn after(reads: &[(u64, u64)]) -> ReadSpeed {
        let mut speed = ReadSpeed::default();
        for (bytes, milliseconds) in reads {
            speed.record(*bytes, Duration::from_millis(*milliseconds), Duration::ZERO);
        }
        speed
    }

    #[test]
    fn a_large_read_is_expected_to_take_longer_and_one_hiccup_changes_nothing() {
        let speed = after(&[(4096, 40), (4096, 900), (4096, 40), (MIB, 140)]);
        let usual = |bytes| speed.usual(bytes).map(|time| (time.as_secs_f64() * 1e3).round());
        assert_eq!([usual(4096), usual(4 * MIB)], [Some(40.0), Some(440.0)]);
        assert_eq!(after(&[(4096, 40)]).usual(MIB), None);
    }

    #[test]
    fn a_node_is_judged_only_by_several_recent_reads() {
        let now = Duration::from_secs(1);
        assert_eq!(after(&[(4096, 500); 2]).best(4096, now), None);
        let slow = after(&[(4096, 500); 3]);
        assert_eq!(slow.best(4096, now), Some(Duration::from_millis(500)));
        assert_eq!([slow.best(MIB, now), slow.best(4096, LIFETIME)], [None; 2]);
    }
}
