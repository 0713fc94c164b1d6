//! The requests that may wait for nodes, and how a program that is killed gets out of one.
//!
//! The kernel lets no program end before its request is answered, and tells us of every signal.
//! As on a disk, only a signal that ends the program ends its call: few expect EINTR from a file.
//! Such a request is *abandoned*: answered at once, while its thread goes on waiting.
//!
//! Invariant: an abandoned request changes nothing, or the kernel's caches would be wrong. Once a
//! change is being made, which takes no waiting, its request is answered in the usual way.

use std::collections::HashMap;
use std::sync::Arc;

use fuser::{Errno, Request, RequestId};
use parking_lot::Mutex;

use super::threads;
use super::translate::Refuse;
use crate::fs::{self, Consent};

/// A reply that can be sent before the work is done.
pub trait Abandon: Send + 'static {
    fn abandon(self);
}

impl<R: Refuse> Abandon for R {
    fn abandon(self) {
        self.refuse(Errno::EINTR);
    }
}

struct CallState<R> {
    /// Gone once the request is answered.
    reply: Option<R>,
    is_changing: bool,
}

/// The state of a call, whatever the type of its reply.
trait Waiting: Send + Sync {
    /// Answers the request, unless its change is being made.
    fn try_abandon(&self) -> bool;
}

impl<R: Abandon> Waiting for Mutex<CallState<R>> {
    fn try_abandon(&self) -> bool {
        let mut state = self.lock();
        if state.is_changing {
            return false;
        }
        if let Some(reply) = state.reply.take() {
            reply.abandon();
        }
        true
    }
}

impl<R> Consent for Mutex<CallState<R>> {
    fn confirm(&self) -> bool {
        let mut state = self.lock();
        state.is_changing = state.reply.is_some();
        state.is_changing
    }
}

#[derive(Clone)]
struct CallEntry {
    /// The one that waits for the answer.
    thread: u32,
    state: Arc<dyn Waiting>,
}

#[derive(Clone, Default)]
pub struct Calls(Arc<Mutex<HashMap<RequestId, CallEntry>>>);

/// A request that has not been answered by its own thread yet.
pub struct Call<R> {
    calls: Calls,
    id: RequestId,
    thread: u32,
    state: Arc<Mutex<CallState<R>>>,
}

impl Calls {
    pub fn begin<R: Abandon>(&self, request: &Request, reply: R) -> Call<R> {
        self.insert(request.request_id(), request.pid(), reply)
    }

    fn insert<R: Abandon>(&self, id: RequestId, thread: u32, reply: R) -> Call<R> {
        let state = Arc::new(Mutex::new(CallState { reply: Some(reply), is_changing: false }));
        self.0.lock().insert(id, CallEntry { thread, state: state.clone() });
        Call { calls: self.clone(), id, thread, state }
    }

    /// Abandons a request if its program is being killed. The kernel reports only the first signal,
    /// so otherwise EAGAIN has fuser ask again, at least once a second, until it is answered.
    pub fn interrupt(&self, id: RequestId) -> Result<(), Errno> {
        let entry = self.0.lock().get(&id).cloned();
        match entry {
            Some(entry) if threads::is_dying(entry.thread) && entry.state.try_abandon() => Ok(()),
            _ => Err(Errno::EAGAIN),
        }
    }
}

impl<R: Abandon> Call<R> {
    /// Runs `work`, which changes nothing if the request is abandoned first.
    pub fn change<T>(&self, work: impl FnOnce() -> T) -> T {
        fs::with_consent(self.state.clone(), work)
    }

    /// Gives the reply to send, unless the request was abandoned.
    pub fn finish(self) -> Option<R> {
        self.state.lock().reply.take()
    }

    /// Lets the request be abandoned again after its change, with another answer.
    pub fn wait_again<S: Abandon>(self, wrap: impl FnOnce(R) -> S) -> Option<Call<S>> {
        let (calls, id, thread) = (self.calls.clone(), self.id, self.thread);
        let reply = self.finish()?;
        Some(calls.insert(id, thread, wrap(reply)))
    }
}

impl<R> Drop for Call<R> {
    fn drop(&mut self) {
        self.calls.0.lock().remove(&self.id);
    }
}
