//! Which reads follow each other. No I/O.

use std::collections::VecDeque;
use std::ops::Range;

/// So many interleaved runs are followed.
const RUNS: usize = 16;

/// Reads of one thing, each of which began about where the last had ended.
pub struct SequentialRun<K, V> {
    key: K,
    end: u64,
    /// What its reads come to.
    pub length: u64,
    last_read: u64,
    /// What the caller keeps for it.
    pub value: V,
}

pub struct SequentialReads<K, V> {
    /// The latest is first.
    runs: VecDeque<SequentialRun<K, V>>,
    reads: u64,
}

impl<K, V> Default for SequentialReads<K, V> {
    fn default() -> Self {
        Self { runs: VecDeque::new(), reads: 0 }
    }
}

impl<K: PartialEq, V> SequentialReads<K, V> {
    /// Notes a read, and returns its run. It belongs to one that ends within `slack` of its start,
    /// since requests overtake each other. Otherwise it begins a run with a `new` value.
    pub fn follow(
        &mut self,
        key: K,
        range: Range<u64>,
        slack: u64,
        new: impl FnOnce() -> V,
    ) -> &SequentialRun<K, V> {
        let is_own =
            |run: &SequentialRun<K, V>| run.key == key && run.end.abs_diff(range.start) <= slack;
        let own = self.runs.iter().position(is_own).and_then(|index| self.runs.remove(index));
        let mut run = own.unwrap_or_else(|| SequentialRun {
            key,
            end: 0,
            length: 0,
            last_read: 0,
            value: new(),
        });
        self.reads += 1;
        run.end = run.end.max(range.end);
        run.length += range.end - range.start;
        run.last_read = self.reads;
        self.runs.truncate(RUNS - 1);
        self.runs.push_front(run);
        &self.runs[0]
    }

    /// The runs that had any of the last so many reads.
    pub fn recent(&self, reads: u64) -> impl Iterator<Item = &SequentialRun<K, V>> {
        self.runs.iter().filter(move |run| self.reads - run.last_read < reads)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn interleaved_runs_are_kept_apart_by_place_and_by_key() {
        let mut reads = SequentialReads::default();
        let mut next = 0..;
        let mut read = |key, at: u64, slack| {
            let run = reads.follow(key, at..at + 10, slack, || next.next().unwrap());
            (run.value, run.length)
        };
        assert_eq!(
            [read('a', 0, 0), read('a', 500, 0), read('b', 10, 0)],
            [(0, 10), (1, 10), (2, 10)]
        );
        assert_eq!([read('a', 10, 0), read('a', 510, 0)], [(0, 20), (1, 20)]);
        assert_eq!(
            [read('a', 30, 20), read('a', 20, 20), read('a', 45, 0)],
            [(0, 30), (0, 40), (3, 10)]
        );
        assert_eq!(reads.recent(3).map(|run| run.value).collect::<Vec<_>>(), [3, 0]);
    }
}
