//! How many references each byte of the log has. It is rebuilt on every mount, never stored.

use std::collections::BTreeMap;
use std::ops::Range;

/// Runs of addresses with one count each. Runs never overlap, no count is 0, and runs that touch
/// have different counts, so the map grows with fragmentation and not with the number of files.
#[derive(Default)]
pub struct References {
    runs: BTreeMap<u64, CountedRange>,
}

#[derive(Clone, Copy)]
struct CountedRange {
    end: u64,
    count: u64,
}

impl References {
    /// The parts of `range` that have references, in order, with their counts.
    pub fn counts(&self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, u64)> {
        let before = self.runs.range(..range.start).next_back();
        let runs =
            before.into_iter().chain(self.runs.range(range.start..range.end.max(range.start)));
        runs.map(move |(start, run)| (range.start.max(*start)..range.end.min(run.end), run.count))
            .filter(|(part, _)| !part.is_empty())
    }

    pub fn live_bytes(&self, range: Range<u64>) -> u64 {
        self.counts(range).map(|(part, _)| part.end - part.start).sum()
    }

    /// The live parts of `range`, with touching ones joined.
    pub fn live(&self, range: Range<u64>) -> Vec<Range<u64>> {
        let mut parts: Vec<Range<u64>> = Vec::new();
        for (part, _) in self.counts(range) {
            match parts.last_mut().filter(|last| last.end == part.start) {
                Some(last) => last.end = part.end,
                None => parts.push(part),
            }
        }
        parts
    }

    pub fn retain(&mut self, range: Range<u64>) {
        // Appending, which is nearly all there is, needs no look-up.
        if let Some(mut last) = self
            .runs
            .last_entry()
            .filter(|last| last.get().end == range.start && last.get().count == 1)
        {
            last.get_mut().end = range.end.max(range.start);
            return;
        }
        self.adjust(range, |_, count| count + 1);
    }

    /// Calls `died` for each part that loses its last reference.
    pub fn release(&mut self, range: Range<u64>, mut died: impl FnMut(Range<u64>)) {
        self.adjust(range, |part, count| {
            if count == 1 {
                died(part);
            }
            count.checked_sub(1).expect("only what is referred to can be released")
        });
    }

    fn adjust(&mut self, range: Range<u64>, mut change: impl FnMut(Range<u64>, u64) -> u64) {
        if range.is_empty() {
            return;
        }
        self.split(range.start);
        self.split(range.end);
        let mut at = range.start;
        while at < range.end {
            let run = match self.runs.range(at..range.end).next() {
                Some((start, run)) if *start == at => *run,
                next => CountedRange { end: next.map_or(range.end, |(start, _)| *start), count: 0 },
            };
            match change(at..run.end, run.count) {
                0 => self.runs.remove(&at),
                count => self.runs.insert(at, CountedRange { count, ..run }),
            };
            at = run.end;
        }
        self.join(range.start);
        self.join(range.end);
    }

    fn split(&mut self, at: u64) {
        if let Some((_, run)) =
            self.runs.range_mut(..at).next_back().filter(|(_, run)| run.end > at)
        {
            let tail = *run;
            run.end = at;
            self.runs.insert(at, tail);
        }
    }

    fn join(&mut self, at: u64) {
        let mut runs = self.runs.range_mut(..=at);
        if let (Some((start, after)), Some((_, before))) = (runs.next_back(), runs.next_back())
            && (*start, before.end, before.count) == (at, at, after.count)
        {
            before.end = after.end;
            self.runs.remove(&at);
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn it_agrees_with_a_counter_for_each_byte() {
        let mut random = StdRng::seed_from_u64(1);
        let mut references = References::default();
        let mut counters = [0u64; 64];
        let mut held = Vec::new();
        for _ in 0..5000 {
            if held.len() < random.random_range(1..12) {
                let start = random.random_range(0..64);
                let range = start..random.random_range(start..=64);
                references.retain(range.clone());
                range.clone().for_each(|byte| counters[byte as usize] += 1);
                held.push(range);
            } else {
                let range = held.swap_remove(random.random_range(0..held.len()));
                let mut died = Vec::new();
                references.release(range.clone(), |part| died.extend(part));
                range.clone().for_each(|byte| counters[byte as usize] -= 1);
                assert_eq!(
                    died,
                    range.filter(|byte| counters[*byte as usize] == 0).collect::<Vec<_>>()
                );
            }
            let mut listed = [0; 64];
            references
                .counts(0..64)
                .for_each(|(part, count)| part.for_each(|byte| listed[byte as usize] = count));
            assert_eq!(listed, counters);
            assert_eq!(
                references.runs.len(),
                counters.chunk_by(u64::eq).filter(|run| run[0] > 0).count()
            );
        }
    }
}
