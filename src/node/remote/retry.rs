//! Which failures of a request are tried again, and for how long.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crate::base::backoff::Backoff;

const BACKOFF: Backoff =
    Backoff { first: Duration::from_millis(50), longest: Duration::from_secs(2) };
/// The backoffs of one request add up to this: half of the usual deadline.
const TOTAL_BACKOFF: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retryability {
    /// The server throttles us, or has trouble of its own.
    Busy,
    /// No connection could be made, or it broke.
    Unreachable,
    /// Another try would end the same way.
    Final,
}

/// Why one attempt failed. The message names the cause and the next step, and is fit for printing.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub retryability: Retryability,
    pub kind: io::ErrorKind,
    pub message: String,
}

impl Failure {
    pub fn new(retryability: Retryability, message: impl Into<String>) -> Self {
        Self { retryability, kind: io::ErrorKind::Other, message: message.into() }
    }

    /// One that is final.
    pub fn of_kind(kind: io::ErrorKind, message: impl Into<String>) -> Self {
        Self { retryability: Retryability::Final, kind, message: message.into() }
    }
}

impl From<io::Error> for Failure {
    /// For a failure on this machine, which must not pass for a missing file on the node.
    fn from(error: io::Error) -> Self {
        Self::new(Retryability::Final, error.to_string())
    }
}

/// The retries of one node.
#[derive(Default)]
pub struct Retrier {
    /// A server that has just been there is waited for. Any other is reported at once.
    was_reachable: AtomicBool,
}

impl Retrier {
    pub fn run<T>(&self, attempt: impl FnMut() -> Result<T, Failure>) -> io::Result<T> {
        self.run_with(attempt, std::thread::sleep)
    }

    fn run_with<T>(
        &self,
        mut attempt: impl FnMut() -> Result<T, Failure>,
        mut sleep: impl FnMut(Duration),
    ) -> io::Result<T> {
        let mut backoff = None;
        let mut waited = Duration::ZERO;
        loop {
            let failure = match attempt() {
                Ok(value) => {
                    self.was_reachable.store(true, Ordering::Relaxed);
                    return Ok(value);
                }
                Err(failure) => failure,
            };
            let may_pass = match failure.retryability {
                Retryability::Busy => true,
                Retryability::Unreachable => self.was_reachable.load(Ordering::Relaxed),
                Retryability::Final => false,
            };
            if !may_pass || waited >= TOTAL_BACKOFF {
                if failure.retryability == Retryability::Unreachable {
                    self.was_reachable.store(false, Ordering::Relaxed);
                }
                return Err(io::Error::new(failure.kind, failure));
            }
            log::debug!("a request will be tried again: {failure}");
            // Requests that failed together must not all come back together.
            let pause =
                backoff.insert(BACKOFF.after(backoff)).mul_f64(rand::random_range(0.5..1.0));
            sleep(pause);
            waited += pause;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pauses(retrier: &Retrier, retryability: Retryability) -> Vec<Duration> {
        let mut pauses = Vec::new();
        let fail = || Err::<(), _>(Failure::new(retryability, "no"));
        assert!(retrier.run_with(fail, |pause| pauses.push(pause)).is_err());
        pauses
    }

    #[test]
    fn a_busy_server_gets_growing_pauses_and_a_refusal_none() {
        let retrier = Retrier::default();
        let busy = pauses(&retrier, Retryability::Busy);
        assert!(busy[..6].is_sorted() && busy[5] >= 16 * BACKOFF.first, "{busy:?}");
        let total: Duration = busy.iter().sum();
        assert!((TOTAL_BACKOFF..TOTAL_BACKOFF + BACKOFF.longest).contains(&total));
        assert_eq!(pauses(&retrier, Retryability::Final), []);
    }

    #[test]
    fn a_server_that_has_gone_is_waited_for_once() {
        let retrier = Retrier::default();
        assert_eq!(pauses(&retrier, Retryability::Unreachable), []);
        retrier.run(|| Ok(())).unwrap();
        assert!(pauses(&retrier, Retryability::Unreachable).len() > 5);
        assert_eq!(pauses(&retrier, Retryability::Unreachable), []);
    }
}
