//! The thread of a follower that looks for new commits, and has the kernel drop what they outdate.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use crate::fs::Filesystem;
use crate::mount::fuse::OpenFiles;
use crate::volume::{Context, Result};

/// With a few round trips and the second for which the kernel believes us, this stays within 5 s.
const INTERVAL: Duration = Duration::from_secs(2);
/// A state that was deleted under us is no trouble, unless it goes on for this long.
const GRACE: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_millis(200);

/// Dropping it ends the thread, without waiting for one that a node holds up.
pub struct Follower {
    _alive: Sender<()>,
}

impl Follower {
    pub fn start(filesystem: Arc<Filesystem>, open_files: Arc<OpenFiles>) -> Result<Self> {
        let (_alive, dropped) = mpsc::channel();
        let follow = move || {
            let mut lag = Lag::default();
            let mut pause = INTERVAL;
            while dropped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                let start = Instant::now();
                let outcome = filesystem.catch_up();
                for id in filesystem.take_outdated() {
                    open_files.drop_pages(id, 0, 0);
                }
                let interval = lag.note(outcome.err().map(|error| error.to_string()));
                pause = interval.saturating_sub(start.elapsed()).max(RETRY);
            }
        };
        std::thread::Builder::new().name("follow".into()).spawn(follow).to("start a thread")?;
        Ok(Self { _alive })
    }
}

#[derive(Default)]
struct Lag {
    since: Option<Instant>,
    is_logged: bool,
}

impl Lag {
    /// Takes in why a try has failed, if it has, and returns the time between it and the next.
    fn note(&mut self, problem: Option<String>) -> Duration {
        let Some(problem) = problem else {
            if std::mem::take(self).is_logged {
                log::info!("the mount shows the writer's commits again");
            }
            return INTERVAL;
        };
        if self.since.get_or_insert_with(Instant::now).elapsed() < GRACE {
            return RETRY;
        }
        if !std::mem::replace(&mut self.is_logged, true) {
            log::warn!("the mount has fallen behind the writer: {problem}");
        }
        INTERVAL
    }
}
