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

pub use client::ControlClient;
pub use frame::ControlChannel;
#[cfg(feature = "internals")]
pub use frame::fuzz;
pub use host::{Host, LockAttempt, Service, Unmount};
pub use message::{
    ControlEvent, ControlReply, ControlRequest, Greeting, Listener, NewLayout, NewNode, Stage,
};
