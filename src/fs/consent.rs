//! Lets a caller take back a change that is still waiting for nodes.
//!
//! A change waits only without the tree's lock. It asks for consent after its last wait, so it
//! is either made while its caller still wants it, or not made at all.

use std::cell::RefCell;
use std::sync::Arc;

use super::error::Error;

pub trait Consent {
    /// Whether the change is still wanted. After a yes, the caller must wait for the outcome.
    fn confirm(&self) -> bool;
}

thread_local! {
    static CURRENT: RefCell<Option<Arc<dyn Consent>>> = const { RefCell::new(None) };
}

/// Ends `with_consent`, also after a panic.
struct ConsentScope;

impl Drop for ConsentScope {
    fn drop(&mut self) {
        CURRENT.set(None);
    }
}

/// Runs `work`, whose changes fail with `Error::Abandoned` unless `consent` confirms them.
pub fn with_consent<T>(consent: Arc<dyn Consent>, work: impl FnOnce() -> T) -> T {
    CURRENT.set(Some(consent));
    let _scope = ConsentScope;
    work()
}

/// Runs `work`, which is no part of what the caller has asked for.
pub(super) fn aside<T>(work: impl FnOnce() -> T) -> T {
    let consent = CURRENT.take();
    let outcome = work();
    CURRENT.set(consent);
    outcome
}

pub(super) fn ask() -> Result<(), Error> {
    CURRENT.with_borrow(|current| match current {
        Some(consent) if !consent.confirm() => Err(Error::Abandoned),
        _ => Ok(()),
    })
}
