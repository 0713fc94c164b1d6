//! When to try again an object that could not be read for healing or moving.
//!
//! It may be lost for good, so upkeep must not keep at it. But its nodes may only have hung or erred
//! for a moment, and nothing tells us that they have recovered. So it waits, twice as long each time,
//! or until the membership changes.

use std::time::Duration;

use crate::base::backoff::Backoff;

const BACKOFF: Backoff =
    Backoff { first: Duration::from_secs(60), longest: Duration::from_secs(24 * 3600) };

#[derive(Clone, Copy)]
pub struct Moment {
    pub membership_version: u64,
    pub time: Duration,
}

#[derive(Clone, Copy)]
pub struct Deferral {
    since: Moment,
    delay: Duration,
}

impl Deferral {
    /// For an attempt that failed at `now`.
    pub fn after(earlier: Option<Self>, now: Moment) -> Self {
        match earlier.filter(|it| it.since.membership_version == now.membership_version) {
            Some(earlier) if earlier.holds_at(now) => earlier,
            earlier => Self { since: now, delay: BACKOFF.after(earlier.map(|it| it.delay)) },
        }
    }

    pub fn holds_at(self, now: Moment) -> bool {
        self.since.membership_version == now.membership_version && now.time < self.end()
    }

    pub fn end(self) -> Duration {
        self.since.time + self.delay
    }
}

impl Moment {
    /// The same membership at a later time, so that a change during an attempt earns another.
    pub fn at(self, time: Duration) -> Self {
        Self { time, ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_double_up_to_a_day_and_end_with_the_membership() {
        let mut now = Moment { membership_version: 1, time: Duration::ZERO };
        let mut backoff = None;
        for minutes in [1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 1440, 1440] {
            // Healing and then moving may both fail in one attempt.
            let mark = Deferral::after(Some(Deferral::after(backoff, now)), now);
            now.time += Duration::from_secs(60 * minutes);
            assert!(mark.holds_at(now.at(now.time - Duration::from_secs(1))), "{minutes}");
            assert!(!mark.holds_at(now), "{minutes}");
            backoff = Some(mark);
        }
        let mark = Deferral::after(backoff, now);
        let later = Moment { membership_version: 2, ..now };
        assert!(!mark.holds_at(later));
        assert_eq!(Deferral::after(Some(mark), later).delay, BACKOFF.first);
    }
}
