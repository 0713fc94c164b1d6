//! When to try again an object that could not be read for healing or moving.
//!
//! It may be lost for good, so upkeep must not keep at it. But its nodes may only have hung or erred
//! for a moment, and nothing tells us that they have recovered. So it waits, twice as long each time,
//! or until the membership changes.

use std::time::Duration;

use super::Store;
use super::state::State;

const FIRST_DELAY: Duration = Duration::from_secs(60);
const LONGEST_DELAY: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Copy)]
pub struct Moment {
    membership_version: u64,
    time: Duration,
}

#[derive(Clone, Copy)]
pub struct Stuck {
    since: Moment,
    delay: Duration,
}

impl Stuck {
    /// For an attempt that failed at `now`.
    pub fn after(earlier: Option<Self>, now: Moment) -> Self {
        match earlier.filter(|it| it.since.membership_version == now.membership_version) {
            Some(earlier) if earlier.holds_at(now) => earlier,
            Some(earlier) => Self { since: now, delay: (2 * earlier.delay).min(LONGEST_DELAY) },
            None => Self { since: now, delay: FIRST_DELAY },
        }
    }

    pub fn holds_at(self, now: Moment) -> bool {
        self.since.membership_version == now.membership_version && now.time < self.end()
    }

    fn end(self) -> Duration {
        self.since.time + self.delay
    }
}

impl Moment {
    /// The same membership at a later time, so that a change during an attempt earns another.
    pub fn at(self, time: Duration) -> Self {
        Self { time, ..self }
    }
}

impl Store {
    pub(super) fn moment(&self, state: &State) -> Moment {
        Moment { membership_version: state.membership_version, time: self.now() }
    }

    /// When the first of the objects that were stuck at `time` is due for another try.
    pub(super) fn next_try_after(&self, time: Duration) -> Option<Duration> {
        let state = self.state.lock();
        let then = self.moment(&state).at(time);
        let marks = state.table.entries().filter_map(|entry| entry.stuck);
        marks.filter(|stuck| stuck.holds_at(then)).map(Stuck::end).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_double_up_to_a_day_and_end_with_the_membership() {
        let (mut now, mut stuck) = (Moment { membership_version: 1, time: Duration::ZERO }, None);
        for minutes in [1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 1440, 1440] {
            // Healing and then moving may both fail in one attempt.
            let mark = Stuck::after(Some(Stuck::after(stuck, now)), now);
            now.time += Duration::from_secs(60 * minutes);
            assert!(mark.holds_at(now.at(now.time - Duration::from_secs(1))), "{minutes}");
            assert!(!mark.holds_at(now), "{minutes}");
            stuck = Some(mark);
        }
        let (mark, later) = (Stuck::after(stuck, now), Moment { membership_version: 2, ..now });
        assert!(!mark.holds_at(later));
        assert_eq!(Stuck::after(Some(mark), later).delay, FIRST_DELAY);
    }
}
