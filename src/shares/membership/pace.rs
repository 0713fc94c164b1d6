//! How large a file a node stores in good time, learnt from the files that it has stored.
//!
//! Objects are sized by the slowest node, and so is the data that may wait for them. An `fsync` on
//! a slow link therefore has seconds of work before it, and no upload comes near the deadline.

use std::time::Duration;

use crate::node::Profile;

/// A file should take one part in this many of the deadline.
const FILES_PER_DEADLINE: u32 = 8;
/// Files never shrink below this. The time that one of this size takes is the node's latency.
const LEAST_BYTES: u64 = 16 << 10;
/// What a server gets until it has shown its speed.
const FIRST_SERVER_BYTES: u64 = 1 << 20;
/// A link may let a short burst through, so one file vouches for only so many times its size.
const MOST_GROWTH: u64 = 16;

#[derive(Default)]
pub struct Pace {
    limit: Option<u64>,
    /// Falls at once, and rises slowly.
    latency: Option<Duration>,
}

impl Pace {
    /// The largest file that it stores in good time.
    pub fn file_limit(&self, profile: &Profile) -> u64 {
        self.limit.unwrap_or(if profile.is_billed { FIRST_SERVER_BYTES } else { u64::MAX })
    }

    /// Takes in that a file of `bytes` was stored, and how long it `took`.
    pub fn record(&mut self, bytes: u64, took: Duration, deadline: Duration, profile: &Profile) {
        if bytes <= LEAST_BYTES {
            let average = self.latency.map_or(took, |latency| (7 * latency + took) / 8);
            self.latency = Some(average.min(took));
        }
        // Where most of the time is latency, smaller files would only make the node slower.
        let latency = self.latency.unwrap_or_default();
        let target = (2 * latency).clamp(deadline / FILES_PER_DEADLINE, deadline / 2);
        let fitting = (bytes as f64 * target.as_secs_f64() / took.as_secs_f64()) as u64;
        let limit = self.file_limit(profile);
        if took <= target {
            self.limit = Some(limit.max(fitting.min(MOST_GROWTH * bytes)));
        } else if bytes > LEAST_BYTES {
            self.limit = Some(limit.min(fitting).max(LEAST_BYTES));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DEADLINE: Duration = Duration::from_secs(32);

    /// Stores twenty files of the size that the pace allows, and returns the size of the next.
    fn settle(pace: &mut Pace, bytes_a_second: f64, latency: f64) -> u64 {
        for _ in 0..20 {
            for bytes in [4096, pace.file_limit(&Profile::SERVER).min(16 << 20)] {
                let took = Duration::from_secs_f64(latency + bytes as f64 / bytes_a_second);
                pace.record(bytes, took, DEADLINE, &Profile::SERVER);
            }
        }
        pace.file_limit(&Profile::SERVER)
    }

    #[test]
    fn files_follow_the_speed_of_the_link_down_and_up() {
        let mut pace = Pace::default();
        assert!((390_000..=400_000).contains(&settle(&mut pace, 100_000.0, 0.01)));
        assert!(settle(&mut pace, 100e6, 0.01) >= 16 << 20);
        assert_eq!(settle(&mut pace, 1000.0, 0.01), LEAST_BYTES);
    }

    #[test]
    fn latency_alone_shrinks_nothing() {
        assert!(settle(&mut Pace::default(), 100e6, 5.0) >= 16 << 20);
    }

    #[test]
    fn a_local_disk_starts_at_full_size_and_keeps_it_when_it_spins_up() {
        let mut pace = Pace::default();
        pace.record(8192, Duration::from_secs(10), DEADLINE, &Profile::DISK);
        assert_eq!(pace.file_limit(&Profile::DISK), u64::MAX);
    }
}
