//! A bounded number of threads that start when they are needed.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::{Condvar, Mutex, MutexGuard};

pub type Job = Box<dyn FnOnce() + Send>;

/// Starts jobs in the order in which they came. A job that panics harms no other.
///
/// When it is dropped, its threads finish the queue and end. Nobody waits for them, since one may
/// be stuck in a hung node; [`ThreadPool::join`] does.
pub struct ThreadPool {
    name: &'static str,
    most_threads: usize,
    shared: Arc<PoolShared>,
}

#[derive(Default)]
struct PoolShared {
    state: Mutex<PoolState>,
    wake: Condvar,
}

#[derive(Default)]
struct PoolState {
    queue: VecDeque<Job>,
    /// Queued or running.
    unfinished: usize,
    threads: Vec<JoinHandle<()>>,
    is_closed: bool,
}

impl ThreadPool {
    pub fn new(name: &'static str, most_threads: usize) -> Self {
        Self { name, most_threads, shared: Arc::default() }
    }

    pub fn is_idle(&self) -> bool {
        self.shared.state.lock().unfinished == 0
    }

    /// Never waits. If no thread can be started at all, the job stays queued until one can.
    pub fn submit(&self, job: Job) {
        let mut state = self.shared.state.lock();
        self.grow(&mut state);
        self.enqueue(&mut state, job);
    }

    /// The same, but it drops the job unrun if no thread can be started at all.
    pub fn submit_or_drop(&self, job: Job) {
        let mut state = self.shared.state.lock();
        self.grow(&mut state);
        if !state.threads.is_empty() {
            self.enqueue(&mut state, job);
        }
    }

    /// Waits for all jobs, and ends the threads.
    pub fn join(&mut self) {
        for thread in self.close() {
            let _ = thread.join();
        }
    }

    /// Starts a thread, unless one is free or there are enough.
    fn grow(&self, state: &mut PoolState) {
        if state.threads.len() > state.unfinished || state.threads.len() >= self.most_threads {
            return;
        }
        let shared = Arc::clone(&self.shared);
        match std::thread::Builder::new().name(self.name.into()).spawn(move || shared.work()) {
            Ok(thread) => state.threads.push(thread),
            Err(error) => log::error!("cannot start a thread ({}): {error}", self.name),
        }
    }

    fn enqueue(&self, state: &mut PoolState, job: Job) {
        state.unfinished += 1;
        state.queue.push_back(job);
        self.shared.wake.notify_one();
    }

    fn close(&mut self) -> Vec<JoinHandle<()>> {
        let mut state = self.shared.state.lock();
        state.is_closed = true;
        self.shared.wake.notify_all();
        std::mem::take(&mut state.threads)
    }
}

impl Drop for ThreadPool {
    fn drop(&mut self) {
        self.close();
    }
}

impl PoolShared {
    fn work(&self) {
        let mut state = self.state.lock();
        loop {
            if let Some(job) = state.queue.pop_front() {
                MutexGuard::unlocked(&mut state, || drop(catch_unwind(AssertUnwindSafe(job))));
                state.unfinished -= 1;
            } else if state.is_closed {
                return;
            } else {
                self.wake.wait(&mut state);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn one_thread_keeps_the_order_and_outlives_a_panic() {
        let mut pool = ThreadPool::new("test", 1);
        let (sender, done) = mpsc::channel();
        for number in 0..4 {
            let sender = sender.clone();
            pool.submit(Box::new(move || match number {
                1 => std::panic::resume_unwind(Box::new(())),
                _ => sender.send(number).unwrap(),
            }));
        }
        pool.join();
        assert!(pool.is_idle());
        assert_eq!(done.try_iter().collect::<Vec<_>>(), [0, 2, 3]);
    }

    #[test]
    fn a_stuck_job_holds_up_neither_the_next_nor_the_end_of_the_pool() {
        let pool = ThreadPool::new("test", 2);
        let (release, stuck) = mpsc::channel::<()>();
        let (sender, done) = mpsc::channel();
        pool.submit(Box::new(move || stuck.recv().unwrap()));
        pool.submit(Box::new(move || sender.send("second").unwrap()));
        drop(pool);
        assert_eq!(done.recv(), Ok("second"));
        release.send(()).unwrap();
    }
}
