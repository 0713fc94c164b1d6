//! Keeps a run of quick requests on one warm, wakeful thread.
//!
//! Answering from memory takes a microsecond or two. Waking a sleeping thread takes ten or more, and
//! the kernel picks the one that has slept longest. So after a quick request a session thread steps
//! aside if another is listening; and the last one watches for the next request for a moment before
//! it sleeps. Those that stepped aside return when that one is about to wait for something, and
//! when requests stop being answered for whatever reason, so nothing depends on them being called.

use std::os::fd::OwnedFd;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::base::spin;

pub const SESSION_THREADS: usize = 4;

/// About what a program takes to wake up, use an answer, and ask again.
const WATCH: Duration = Duration::from_micros(100);
/// Threads that stepped aside return if no request was answered for this long.
const LULL: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Relay {
    device: OnceLock<OwnedFd>,
    state: Mutex<RelayState>,
    called: Condvar,
    /// The last watch ended with a request.
    in_a_run: AtomicBool,
}

#[derive(Default)]
struct RelayState {
    /// Threads that stepped aside, or are in a request that is expected to be slow.
    away: usize,
    answered: u64,
}

/// A thread's time in a slow request.
pub struct SlowRequest<'a>(&'a Relay);

impl Relay {
    /// Takes the session's descriptor. With one processor, watching would only be in the way.
    pub fn connect(&self, device: OwnedFd) {
        if std::thread::available_parallelism().is_ok_and(|count| count.get() > 1) {
            self.device.get_or_init(|| device);
        }
    }

    /// Call on a session thread before a slow request. It sees to it that another listens meanwhile.
    pub fn leave(&self) -> SlowRequest<'_> {
        let mut state = self.state.lock();
        state.away += 1;
        if state.away >= SESSION_THREADS {
            self.called.notify_one();
        }
        SlowRequest(self)
    }

    /// Call on a session thread after it has answered a quick request.
    pub fn linger(&self) {
        if self.device.get().is_none() {
            return;
        }
        let mut state = self.state.lock();
        state.answered += 1;
        if state.away + 1 < SESSION_THREADS {
            state.away += 1;
            let mut seen = None;
            while seen.replace(state.answered) != Some(state.answered)
                && self.called.wait_for(&mut state, LULL).timed_out()
            {}
            state.away -= 1;
            return;
        }
        drop(state);
        self.watch();
    }

    /// Call after a request that needs no answer. Thousands may come as one, so this watches only
    /// for as long as that keeps paying.
    pub fn keep_watching(&self) {
        if self.in_a_run.load(Ordering::Relaxed) && self.state.lock().away + 1 == SESSION_THREADS {
            self.watch();
        }
    }

    fn watch(&self) {
        let Some(device) = self.device.get() else { return };
        let at_once = Timespec::default();
        let has_request =
            || poll(&mut [PollFd::new(device, PollFlags::IN)], Some(&at_once)) != Ok(0);
        self.in_a_run.store(spin::until(WATCH, has_request), Ordering::Relaxed);
    }
}

impl Drop for SlowRequest<'_> {
    fn drop(&mut self) {
        self.0.state.lock().away -= 1;
    }
}
