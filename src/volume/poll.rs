//! Looking at a descriptor without blocking on it.

use std::os::fd::AsFd;

use rustix::event::{PollFd, PollFlags, Timespec};

/// Which of `events`, or of the errors, hold for `descriptor` right now.
pub fn poll_now(descriptor: &impl AsFd, events: PollFlags) -> PollFlags {
    poll(descriptor, events, 0)
}

/// The same, waiting up to so long for one.
pub fn poll(descriptor: &impl AsFd, events: PollFlags, milliseconds: u16) -> PollFlags {
    let timeout = std::time::Duration::from_millis(milliseconds.into());
    let mut polled = [PollFd::new(descriptor, events)];
    match rustix::event::poll(&mut polled, Timespec::try_from(timeout).ok().as_ref()) {
        Ok(_) => polled[0].revents(),
        Err(_) => PollFlags::empty(),
    }
}
