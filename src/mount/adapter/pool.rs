//! A bounded number of threads that start when they are needed.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::{Condvar, Mutex, MutexGuard};

type Job = Box<dyn FnOnce() + Send>;

/// Dropping it finishes the jobs that are queued.
pub struct Pool {
    name: &'static str,
    most_threads: usize,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    wake: Condvar,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Job>,
    /// Queued or running.
    unfinished: usize,
    threads: Vec<JoinHandle<()>>,
    closing: bool,
}

impl Pool {
    pub fn new(name: &'static str, most_threads: usize) -> Self {
        Self { name, most_threads, shared: Arc::default() }
    }

    pub fn is_idle(&self) -> bool {
        self.shared.state.lock().unfinished == 0
    }

    /// Never waits. The job must not panic. It is dropped unrun if no thread can be started at all.
    pub fn submit(&self, job: Job) {
        let mut state = self.shared.state.lock();
        if state.threads.len() <= state.unfinished && state.threads.len() < self.most_threads {
            let shared = Arc::clone(&self.shared);
            match std::thread::Builder::new().name(self.name.into()).spawn(move || shared.work()) {
                Ok(thread) => state.threads.push(thread),
                Err(error) => log::warn!("cannot start a thread for requests: {error}"),
            }
        }
        if !state.threads.is_empty() {
            state.unfinished += 1;
            state.queue.push_back(job);
            self.shared.wake.notify_one();
        }
    }
}

impl Shared {
    fn work(&self) {
        let mut state = self.state.lock();
        loop {
            if let Some(job) = state.queue.pop_front() {
                MutexGuard::unlocked(&mut state, job);
                state.unfinished -= 1;
            } else if state.closing {
                return;
            } else {
                self.wake.wait(&mut state);
            }
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        let mut state = self.shared.state.lock();
        state.closing = true;
        let threads = std::mem::take(&mut state.threads);
        drop(state);
        self.shared.wake.notify_all();
        for thread in threads {
            if thread.join().is_err() {
                log::error!("a thread for requests ended in a panic");
            }
        }
    }
}
