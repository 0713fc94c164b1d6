//! The control channel, through which commands reach the process that has a volume open.
//!
//! - That process listens on an abstract Unix socket named after the volume. Only one can, and
//!   the kernel frees the name when it dies: the socket is also the volume's lock on this machine.
//! - Abstract sockets have no permissions, so each side checks who the other is. The host serves
//!   its own user and root. The client asks only a host that it has reason to trust.
//! - The host speaks first, with a greeting. Then each request gets any number of events, and an end.
//! - A client interrupts its request by closing its side of the connection.

mod client;
mod frame;
mod host;
mod message;
mod names;

use std::os::fd::AsFd;

pub use client::{Client, Listener};
pub use frame::Channel;
#[cfg(feature = "internals")]
pub use frame::fuzz;
pub use host::{Attempt, Host, Unmount};
pub use message::{Event, Greeting, NewLayout, NewNode, Reply, Request, Stage, Verdict};
use rustix::event::{PollFd, PollFlags, Timespec};

/// Which of `events`, or of the errors, hold for `descriptor` right now.
pub(super) fn poll_now(descriptor: &impl AsFd, events: PollFlags) -> PollFlags {
    poll(descriptor, events, 0)
}

fn poll(descriptor: &impl AsFd, events: PollFlags, milliseconds: u16) -> PollFlags {
    let timeout = std::time::Duration::from_millis(milliseconds.into());
    let mut polled = [PollFd::new(descriptor, events)];
    match rustix::event::poll(&mut polled, Timespec::try_from(timeout).ok().as_ref()) {
        Ok(_) => polled[0].revents(),
        Err(_) => PollFlags::empty(),
    }
}
