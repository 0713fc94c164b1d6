//! A job that hangs halfway, or waits for a slow link. It needs a stack of its own, so it gets a
//! thread; but that thread runs only while the simulator's waits for it, and the run stays
//! deterministic.

use std::cell::RefCell;
use std::panic::resume_unwind;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::JoinHandle;
use std::time::Duration;

use super::world::{Killed, survive};
use crate::base::runtime::Job;

/// Dropping it kills the job.
pub struct Parked {
    /// It does not go on before this.
    pub until: Duration,
    resume: Option<Sender<()>>,
    is_parked: Receiver<Duration>,
    thread: Option<JoinHandle<Option<()>>>,
}

struct Brake {
    operations: Option<usize>,
    parked: Sender<Duration>,
    resumed: Receiver<()>,
}

thread_local! {
    static BRAKE: RefCell<Option<Brake>> = const { RefCell::new(None) };
}

impl Brake {
    fn park(&self, until: Duration) {
        if self.parked.send(until).is_err() || self.resumed.recv().is_err() {
            resume_unwind(Box::new(Killed));
        }
    }
}

impl Parked {
    /// Lets the job run until it waits, or has done so many `operations`. `None` if it has ended.
    pub fn start(job: Job, operations: Option<usize>) -> Option<Self> {
        let ((parked, is_parked), (resume, resumed)) = (channel(), channel());
        let thread = std::thread::spawn(move || {
            BRAKE.set(Some(Brake { operations, parked, resumed }));
            survive(job)
        });
        Self { until: Duration::ZERO, resume: Some(resume), is_parked, thread: Some(thread) }
            .watch()
    }

    /// Lets the job run until it waits again. `None` if it has ended.
    pub fn resume(self) -> Option<Self> {
        let _ended_already = self.resume.as_ref().map(|resume| resume.send(()));
        self.watch()
    }

    fn watch(mut self) -> Option<Self> {
        if let Ok(until) = self.is_parked.recv() {
            self.until = until;
            return Some(self);
        }
        if let Some(Err(cause)) = self.thread.take().map(JoinHandle::join) {
            resume_unwind(cause);
        }
        None
    }

    /// Hangs if it is time to. Says whether the caller is such a job.
    pub fn reach_operation() -> bool {
        BRAKE.with_borrow_mut(|brake| {
            let Some(brake) = brake else { return false };
            if brake.operations == Some(0) {
                brake.park(Duration::ZERO);
            }
            brake.operations = brake.operations.and_then(|left| left.checked_sub(1));
            true
        })
    }

    /// Waits until then, if the caller is such a job.
    pub fn sleep(until: Duration) {
        BRAKE.with_borrow(|brake| brake.iter().for_each(|brake| brake.park(until)));
    }
}

impl Drop for Parked {
    fn drop(&mut self) {
        self.resume = None;
        let _killed = self.thread.take().map(JoinHandle::join);
    }
}
