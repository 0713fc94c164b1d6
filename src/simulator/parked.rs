//! A job that hangs halfway. It needs a stack of its own, so it gets a thread; but that thread
//! runs only while the simulator's waits for it, and the run stays deterministic.

use std::cell::RefCell;
use std::panic::resume_unwind;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::JoinHandle;

use super::world::{Killed, survive};
use crate::node::Job;

/// Dropping it kills the job.
pub struct Parked {
    resume: Option<Sender<()>>,
    thread: Option<JoinHandle<Option<()>>>,
}

struct Brake {
    operations: Option<usize>,
    parked: Sender<()>,
    resumed: Receiver<()>,
}

thread_local! {
    static BRAKE: RefCell<Option<Brake>> = const { RefCell::new(None) };
}

impl Parked {
    /// Lets the job do so many operations. `None` if it needed no more.
    pub fn start(job: Job, operations: usize) -> Option<Self> {
        let ((parked, is_parked), (resume, resumed)) = (channel(), channel());
        let thread = std::thread::spawn(move || {
            BRAKE.set(Some(Brake { operations: Some(operations), parked, resumed }));
            survive(job)
        });
        let this = Self { resume: Some(resume), thread: Some(thread) };
        if is_parked.recv().is_ok() {
            return Some(this);
        }
        this.resume();
        None
    }

    /// Runs the job to its end.
    pub fn resume(mut self) {
        let _ended_already = self.resume.take().map(|resume| resume.send(()));
        if let Some(Err(cause)) = self.thread.take().map(JoinHandle::join) {
            resume_unwind(cause);
        }
    }

    /// Hangs if it is time to. Says whether the caller is such a job.
    pub fn reach_operation() -> bool {
        BRAKE.with_borrow_mut(|brake| {
            let Some(brake) = brake else { return false };
            if brake.operations == Some(0)
                && (brake.parked.send(()).is_err() || brake.resumed.recv().is_err())
            {
                resume_unwind(Box::new(Killed));
            }
            brake.operations = brake.operations.and_then(|left| left.checked_sub(1));
            true
        })
    }
}

impl Drop for Parked {
    fn drop(&mut self) {
        self.resume = None;
        let _killed = self.thread.take().map(JoinHandle::join);
    }
}
