//! When a node is dropped from the write set, and when it is taken back: one state machine.
//!
//! | event | from | to |
//! |---|---|---|
//! | our fence is stored on it | any | `Writable` |
//! | our fence is gone, or a later one lies beside it | `Writable` | `Unfenced` |
//! | we give the fence up | `Writable` | `Unfenced` |
//! | a change fails, or stores nothing in time | any but `Forked` | `Full`, `TimedOut`, `Failing`, or `Unfenced` if a guard is missing |
//! | it turns out to hold another history | any | `Forked` |
//! | that is to be judged again | `Forked` | `Unfenced` |
//! | the directory is another node now, or none | any | `Unfenced` |
//!
//! Only a new fence leads back to `Writable`, so a node that has missed a write is always surveyed
//! before it gets another.

use std::io;

use crate::node;
use crate::node::names::Fence;

/// Whether a member takes our writes, and if not, why.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum NodeHealth {
    #[default]
    Unfenced,
    /// It holds our fence, and is in the write set.
    Writable(Fence),
    Full,
    Failing,
    TimedOut,
    /// It holds another history, which we must not touch.
    Forked,
}

#[derive(Clone, Copy, Debug)]
pub enum Event {
    FenceStored(Fence),
    /// Our fence or the node's header has disappeared.
    FenceLost,
    /// A later writer's fence has appeared beside ours.
    Overtaken,
    FenceReleased,
    ChangeFailed(io::ErrorKind),
    ForkFound,
    ForkInQuestion,
    IdentityChanged,
    /// Something was not where the inventory said.
    Surprised,
    SurveyBegun,
}

#[derive(Default)]
pub struct Health {
    state: NodeHealth,
    needs_survey: bool,
    was_overtaken: bool,
}

impl Health {
    pub fn apply(&mut self, event: Event) {
        let is_writable = self.fence().is_some();
        match event {
            Event::FenceStored(fence) => self.state = NodeHealth::Writable(fence),
            Event::FenceLost if is_writable => self.drop_to(NodeHealth::Unfenced),
            Event::Overtaken if is_writable => {
                self.was_overtaken = true;
                self.drop_to(NodeHealth::Unfenced);
            }
            Event::FenceReleased if is_writable => self.state = NodeHealth::Unfenced,
            Event::FenceLost | Event::Overtaken | Event::FenceReleased => {}
            Event::ChangeFailed(_) if self.state == NodeHealth::Forked => {}
            Event::ChangeFailed(kind) => self.drop_to(after_failure(kind)),
            Event::ForkFound => self.state = NodeHealth::Forked,
            Event::ForkInQuestion if self.state != NodeHealth::Forked => {}
            Event::ForkInQuestion | Event::IdentityChanged => self.state = NodeHealth::Unfenced,
            Event::Surprised => self.needs_survey = true,
            Event::SurveyBegun => self.needs_survey = false,
        }
    }

    fn drop_to(&mut self, state: NodeHealth) {
        self.state = state;
        self.needs_survey = true;
    }

    pub fn state(&self) -> NodeHealth {
        self.state
    }

    /// Our fence, while the node is in the write set.
    pub fn fence(&self) -> Option<Fence> {
        match self.state {
            NodeHealth::Writable(fence) => Some(fence),
            _ => None,
        }
    }

    pub fn needs_survey(&self) -> bool {
        self.needs_survey
    }

    /// Once this is true, it stays so.
    pub fn was_overtaken(&self) -> bool {
        self.was_overtaken
    }
}

fn after_failure(kind: io::ErrorKind) -> NodeHealth {
    match kind {
        _ if node::is_full(&kind.into()) => NodeHealth::Full,
        io::ErrorKind::NotFound => NodeHealth::Unfenced,
        io::ErrorKind::TimedOut => NodeHealth::TimedOut,
        _ => NodeHealth::Failing,
    }
}

#[cfg(test)]
mod tests {
    use io::ErrorKind::{NotFound, Other, QuotaExceeded, TimedOut};

    use super::*;
    use crate::node::Epoch;

    const FENCE: Fence = Fence { epoch: Epoch { number: 1, writer: 1 }, copy: 0, tag: [0; 16] };

    fn after(events: &[Event]) -> Health {
        let mut health = Health::default();
        for event in events {
            health.apply(*event);
        }
        health
    }

    #[test]
    fn a_failed_change_drops_the_node_until_it_is_fenced_again() {
        for (kind, state) in [
            (QuotaExceeded, NodeHealth::Full),
            (NotFound, NodeHealth::Unfenced),
            (TimedOut, NodeHealth::TimedOut),
            (Other, NodeHealth::Failing),
        ] {
            let mut health = after(&[Event::FenceStored(FENCE), Event::ChangeFailed(kind)]);
            assert!(health.needs_survey());
            for event in [Event::SurveyBegun, Event::FenceReleased, Event::ForkInQuestion] {
                health.apply(event);
                assert_eq!(health.state(), state);
            }
            health.apply(Event::FenceStored(FENCE));
            assert_eq!(health.fence(), Some(FENCE));
        }
    }

    #[test]
    fn a_failure_does_not_hide_a_fork() {
        let health = after(&[Event::ForkFound, Event::ChangeFailed(Other), Event::FenceLost]);
        assert_eq!(health.state(), NodeHealth::Forked);
    }

    #[test]
    fn only_a_node_with_our_fence_shows_that_we_are_overtaken_and_it_never_forgets() {
        assert!(!after(&[Event::Overtaken]).was_overtaken());
        let fenced = Event::FenceStored(FENCE);
        assert!(after(&[fenced, Event::Overtaken, Event::IdentityChanged, fenced]).was_overtaken());
    }
}
