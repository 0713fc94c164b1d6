//! Which reads follow each other, as a guess at what will be read next. No I/O.

use std::collections::VecDeque;
use std::ops::Range;

use super::cache::Key;

/// Reads count as a run, and are read ahead of, from this many bytes on.
pub const LEAST_RUN_BYTES: u64 = 128 << 10;
/// So many interleaved runs are followed.
const RUNS: usize = 8;
/// A run that had none of the last so many reads has ended.
const PAUSE_READS: u64 = 32;
const REMEMBERED_MISSES: usize = 32;

#[derive(Default)]
struct Run {
    /// The address after its last read.
    end: u64,
    bytes: u64,
    last_read: u64,
}

#[derive(Default)]
pub struct Runs {
    /// The latest is first.
    runs: VecDeque<Run>,
    reads: u64,
    misses: VecDeque<Key>,
}

impl Runs {
    /// Notes a read, and returns the bytes that its run had read before it. A read within `slack`
    /// of a run's end belongs to it: the kernel's requests overtake each other.
    pub fn follow(&mut self, addresses: Range<u64>, slack: u64) -> u64 {
        let own = self.runs.iter().position(|run| run.end.abs_diff(addresses.start) <= slack);
        let before = own.and_then(|index| self.runs.remove(index)).unwrap_or_default();
        self.reads += 1;
        self.runs.truncate(RUNS - 1);
        self.runs.push_front(Run {
            end: before.end.max(addresses.end),
            bytes: before.bytes + (addresses.end - addresses.start),
            last_read: self.reads,
        });
        before.bytes
    }

    /// How many runs share the memory for reading ahead. It is at least one.
    pub fn active(&self) -> u64 {
        let is_active = |run: &&Run| {
            run.bytes > 8 * LEAST_RUN_BYTES && self.reads - run.last_read < PAUSE_READS
        };
        self.runs.iter().filter(is_active).count().max(1) as u64
    }

    /// Notes a miss, and says whether the same chunk was missed lately.
    pub fn missed_again(&mut self, key: Key) -> bool {
        let again = self.misses.contains(&key);
        self.misses.truncate(REMEMBERED_MISSES - 1);
        self.misses.push_front(key);
        again
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_readers_share_the_memory_until_one_has_ended() {
        const MIB: u64 = 1 << 20;
        let mut runs = Runs::default();
        let read = |runs: &mut Runs, at: u64| runs.follow(at * MIB..(at + 1) * MIB, MIB);
        for step in 0..3 {
            assert_eq!([read(&mut runs, step), read(&mut runs, 1000 + step)], [step * MIB; 2]);
        }
        assert_eq!(runs.active(), 2);
        for step in 3..40 {
            read(&mut runs, step);
        }
        assert_eq!(runs.active(), 1);
    }
}
