//! The objects that the cleaner may want, kept in order so that it need not look at the others.
//! No I/O.

use std::collections::BTreeMap;

use crate::shares::ObjectId;

/// Objects are sorted into so many grades, by the part of them that is dead.
const GRADES: usize = 32;
/// Dead bytes are summed for each run of so many serials.
const SERIALS_PER_SUM: u64 = 1024;
/// No object with so many live bytes counts as small.
const SMALL_BYTES: u64 = 8 << 20;

/// An object that has live data, and no part of the chain.
#[derive(Clone, Copy)]
pub struct Usage {
    pub id: ObjectId,
    pub live: u64,
    pub dead: u64,
}

impl Usage {
    fn grade(self) -> usize {
        (self.dead.saturating_mul(GRADES as u64) / (self.live + self.dead)) as usize % GRADES
    }
}

#[derive(Default)]
pub struct Waste {
    /// Those with dead bytes, by serial.
    grades: [BTreeMap<u64, Usage>; GRADES],
    dead_sums: BTreeMap<u64, u64>,
    /// By live bytes and serial.
    small: BTreeMap<(u64, u64), Usage>,
}

impl Waste {
    pub fn add(&mut self, usage: Usage) {
        let serial = usage.id.serial;
        if usage.dead > 0 {
            self.forget_dead(usage);
            self.grades[usage.grade()].insert(serial, usage);
            *self.dead_sums.entry(serial / SERIALS_PER_SUM).or_default() += usage.dead;
        }
        if usage.live < SMALL_BYTES {
            self.small.insert((usage.live, serial), usage);
        }
    }

    pub fn remove(&mut self, usage: Usage) {
        self.forget_dead(usage);
        self.small.remove(&(usage.live, usage.id.serial));
    }

    fn forget_dead(&mut self, usage: Usage) {
        let run = usage.id.serial / SERIALS_PER_SUM;
        let Some(old) = self.grades[usage.grade()].remove(&usage.id.serial) else { return };
        let sum = self.dead_sums.entry(run).or_default();
        *sum -= old.dead;
        if *sum == 0 {
            self.dead_sums.remove(&run);
        }
    }

    /// The dead bytes in the objects from this serial on.
    pub fn dead_from(&self, serial: u64) -> u64 {
        let run = serial.div_ceil(SERIALS_PER_SUM);
        let before = self.grades.iter().flat_map(|it| it.range(serial..run * SERIALS_PER_SUM));
        let sums = self.dead_sums.range(run..).map(|(_, sum)| *sum);
        before.map(|(_, usage)| usage.dead).chain(sums).sum()
    }

    /// For each grade but the least, its objects from this serial on, the oldest first.
    pub fn wasteful_from(&self, serial: u64) -> impl Iterator<Item = impl Iterator<Item = Usage>> {
        self.grades[1..].iter().map(move |grade| grade.range(serial..).map(|(_, usage)| *usage))
    }

    /// The objects with fewer than so many live bytes, the smallest first.
    pub fn smaller_than(&self, bytes: u64) -> impl Iterator<Item = Usage> {
        self.small.range(..(bytes, 0)).map(|(_, usage)| *usage)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shares::{Epoch, Kind, LayoutId};

    fn usage(serial: u64) -> Usage {
        let epoch = Epoch { number: 1, writer: 1 };
        let layout = LayoutId(1);
        let id = ObjectId { epoch, serial, floor: 0, kind: Kind::Data, layout, salt: None };
        Usage { id, live: 1 + serial % 50, dead: serial % 70 }
    }

    #[test]
    fn the_sums_and_lists_agree_with_a_look_at_every_object() {
        let mut waste = Waste::default();
        (0..5000).for_each(|serial| waste.add(usage(serial)));
        (0..5000).step_by(3).for_each(|serial| waste.remove(usage(serial)));
        for first in [0, 1, 1023, 1024, 1025, 4999, 9000] {
            let left = || (first..5000).filter(|serial| serial % 3 != 0).map(usage);
            assert_eq!(waste.dead_from(first), left().map(|it| it.dead).sum::<u64>());
            let wasteful = left().filter(|it| 32 * it.dead >= it.live + it.dead).count();
            assert_eq!(waste.wasteful_from(first).flatten().count(), wasteful);
        }
        let small = (0..5000).filter(|serial| serial % 3 != 0 && serial % 50 < 9).count();
        assert_eq!(waste.smaller_than(10).count(), small);
    }
}
