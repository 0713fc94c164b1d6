//! The task of a follower that looks for new commits, and has the kernel drop what they outdate.

use std::sync::Arc;
use std::time::Duration;

use crate::base::Background;
use crate::mount::fuse::Mounted;
use crate::volume::{Context, Result};

/// With a few round trips and the second for which the kernel believes us, this stays within 5 s.
const INTERVAL: Duration = Duration::from_secs(2);
/// A state that was deleted under us is no trouble, unless it goes on for this long.
const GRACE: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_millis(200);

/// Ending it does not wait for a look that a node holds up.
pub fn start(mounted: Arc<Mounted>) -> Result<Background> {
    let mut background = mounted.filesystem.background();
    let (runtime, mut lag) = (background.runtime.clone(), Lag::default());
    let follow = move |start| {
        let outcome = mounted.filesystem.catch_up();
        for id in mounted.filesystem.take_outdated() {
            mounted.open_files.drop_pages(id, 0, 0);
        }
        let now = runtime.now();
        let interval = lag.note(outcome.err().map(|error| error.to_string()), now);
        interval.saturating_sub(now - start).max(RETRY)
    };
    background.every("follow", INTERVAL, follow).to("start a thread")?;
    background.detach();
    Ok(background)
}

#[derive(Default)]
struct Lag {
    since: Option<Duration>,
    is_logged: bool,
}

impl Lag {
    /// Takes in why a try has failed, if it has, and returns the time between it and the next.
    fn note(&mut self, problem: Option<String>, now: Duration) -> Duration {
        let Some(problem) = problem else {
            if std::mem::take(self).is_logged {
                log::info!("the mount shows the writer's commits again");
            }
            return INTERVAL;
        };
        if now < *self.since.get_or_insert(now) + GRACE {
            return RETRY;
        }
        if !std::mem::replace(&mut self.is_logged, true) {
            log::warn!("the mount has fallen behind the writer: {problem}");
        }
        INTERVAL
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_look_is_soon_repeated_until_failing_has_become_the_rule() {
        let mut lag = Lag::default();
        let mut look =
            |fails: bool, seconds| lag.note(fails.then(String::new), Duration::from_secs(seconds));
        assert_eq!([look(true, 5), look(true, 14), look(true, 15)], [RETRY, RETRY, INTERVAL]);
        assert_eq!([look(false, 17), look(true, 19)], [INTERVAL, RETRY]);
    }
}
