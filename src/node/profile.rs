//! What reading and writing a node costs, as data. No I/O.
//!
//! A backend says what follows from its kind. Latency and rate are learnt from the last few reads.

use std::collections::VecDeque;
use std::time::Duration;

/// A read of up to this size takes the node's latency, and little more.
const SMALL_BYTES: u64 = 64 << 10;
const SAMPLES: usize = 7;
/// So few samples could all be chance.
const LEAST_SAMPLES: usize = 3;
/// A node that is avoided gives no samples. After this long it is asked again.
const LIFETIME: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Profile {
    /// What a small read has lately taken.
    pub latency: Option<Duration>,
    /// How fast large reads have lately come, once they had begun.
    pub bytes_per_second: Option<f64>,
    /// A jump in a file opens a new stream, so it is quick only if each file is read in order.
    pub jumps_are_slow: bool,
    /// How many reads it is given at once.
    pub reads_at_once: usize,
    /// Each operation is a request to a server, which costs a round trip and maybe money.
    pub is_billed: bool,
    /// Writing over blocks of a file touches those blocks alone, and needs no new space.
    pub overwrites_in_place: bool,
}

impl Profile {
    pub const DISK: Self = Self {
        latency: None,
        bytes_per_second: None,
        jumps_are_slow: false,
        reads_at_once: 6,
        is_billed: false,
        overwrites_in_place: false,
    };
    pub const SERVER: Self = Self { is_billed: true, ..Self::DISK };
    /// A cloud mount, or rclone.
    pub const GATEWAY: Self = Self { jumps_are_slow: true, ..Self::SERVER };

    /// What a read of this size usually takes, if one like it has been seen.
    pub fn read_time(&self, bytes: u64) -> Option<Duration> {
        if bytes <= SMALL_BYTES {
            return self.latency;
        }
        let transfer = Duration::from_secs_f64(bytes as f64 / self.bytes_per_second?);
        Some(self.latency.unwrap_or_default() + transfer)
    }

    /// For a size that no node has been seen to read: a new connection starts slowly.
    pub fn guess_read_time(latency: Duration, bytes: u64) -> Duration {
        latency.mul_f64((bytes as f64 / SMALL_BYTES as f64).max(1.0))
    }
}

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
        let latency = Duration::from_secs_f64(self.latency.median().unwrap_or(0.0));
        let transfer = took.saturating_sub(latency).max(took / 4);
        self.per_byte.add(transfer.as_secs_f64() / bytes as f64, now);
    }

    /// The profile with the middling ones of the last reads.
    pub fn usual(&self, profile: Profile) -> Profile {
        self.measure(profile, Samples::median)
    }

    /// The same with the best ones, if there are enough that are recent.
    pub fn best(&self, profile: Profile, now: Duration) -> Profile {
        self.measure(profile, |samples| samples.best(now))
    }

    fn measure(&self, profile: Profile, pick: impl Fn(&Samples) -> Option<f64>) -> Profile {
        let latency = pick(&self.latency).map(Duration::from_secs_f64);
        Profile { latency, bytes_per_second: pick(&self.per_byte).map(f64::recip), ..profile }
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
        let usual = |bytes| {
            speed
                .usual(Profile::DISK)
                .read_time(bytes)
                .map(|time| (time.as_secs_f64() * 1e3).round())
        };
        assert_eq!([usual(4096), usual(4 * MIB)], [Some(40.0), Some(440.0)]);
        assert_eq!(after(&[(4096, 40)]).usual(Profile::DISK).read_time(MIB), None);
    }

    #[test]
    fn a_node_is_judged_only_by_several_recent_reads() {
        let now = Duration::from_secs(1);
        let best = |speed: &ReadSpeed, bytes, now| speed.best(Profile::DISK, now).read_time(bytes);
        assert_eq!(best(&after(&[(4096, 500); 2]), 4096, now), None);
        let slow = after(&[(4096, 500); 3]);
        assert_eq!(best(&slow, 4096, now), Some(Duration::from_millis(500)));
        assert_eq!([best(&slow, MIB, now), best(&slow, 4096, LIFETIME)], [None; 2]);
    }
}
