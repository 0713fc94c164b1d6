//! How long the scheduler rests.

use std::time::Duration;

use crate::store::reconnect::FIRST_RETRY;

/// Upkeep that found nothing to do pauses this long at least, so that it does not run for each fsync.
const LEAST_PAUSE: Duration = Duration::from_millis(200);
/// How often a full node is asked whether it has room again, and a failed step is tried again.
pub const FULL_RETRY: Duration = Duration::from_secs(5);

/// The pause after a step that found nothing to do. One that waited for a node takes a while, and
/// must stay a small part of the time.
pub fn pause_after(step: Duration) -> Duration {
    (10 * step).clamp(LEAST_PAUSE, FIRST_RETRY)
}

/// What might need upkeep without anyone saying so.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outlook {
    /// The volume is in use, a node is out, or a sweep or a move has not ended.
    Unfinished,
    Full,
    /// Objects could not be read, and the first is due for another try in so long.
    BackedOff(Duration),
    Settled,
}

/// How long to sleep after the pause, unless something wakes upkeep.
pub fn sleep(outlook: Outlook) -> Duration {
    match outlook {
        Outlook::Unfinished => FIRST_RETRY / 2,
        Outlook::Full => FULL_RETRY,
        Outlook::BackedOff(time) => time,
        Outlook::Settled => Duration::MAX,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn looking_takes_a_tenth_of_the_time_within_bounds() {
        let pause = |step| pause_after(Duration::from_millis(step)).as_millis();
        assert_eq!([pause(0), pause(50), pause(5000)], [200, 500, 1000]);
    }

    #[test]
    fn an_absent_node_is_looked_for_on_time_and_a_settled_volume_sleeps() {
        assert!(sleep(Outlook::Unfinished) < FIRST_RETRY);
        assert_eq!(sleep(Outlook::Settled), Duration::MAX);
    }
}
