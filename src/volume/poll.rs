//! Looking at a descriptor without blocking on it.

use std::os::fd::AsFd;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};

/// Which of `events`, or of the errors, hold for `descriptor`, within `timeout`.
pub fn poll(descriptor: &impl AsFd, events: PollFlags, timeout: Duration) -> PollFlags {
    let mut polled = [PollFd::new(descriptor, events)];
    match rustix::event::poll(&mut polled, Timespec::try_from(timeout).ok().as_ref()) {
        Ok(_) => polled[0].revents(),
        Err(_) => PollFlags::empty(),
    }
}
