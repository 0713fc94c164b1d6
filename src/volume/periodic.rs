//! A thread that does some work now and then.

use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::error::{Context, Result};

/// Dropping it ends the thread, and waits for the work that is under way.
pub struct Periodic {
    running: Option<(Sender<()>, JoinHandle<()>)>,
}

impl Periodic {
    pub fn start(
        name: &str,
        interval: Duration,
        mut work: impl FnMut() + Send + 'static,
    ) -> Result<Self> {
        let (alive, dropped) = mpsc::channel();
        let repeat = move || {
            while dropped.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
                work();
            }
        };
        let thread = thread::Builder::new().name(name.into()).spawn(repeat).to("start a thread")?;
        Ok(Self { running: Some((alive, thread)) })
    }
}

impl Drop for Periodic {
    fn drop(&mut self) {
        if let Some((alive, thread)) = self.running.take() {
            drop(alive);
            // A panic in it has been logged.
            let _ = thread.join();
        }
    }
}
