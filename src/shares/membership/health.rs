//! When a node is dropped from the write set, and when it is taken back: one state machine.
//!
//! | event | from | to |
//! |---|---|---|
//! | our fence is stored on it | any | fenced |
//! | our fence is gone, or a later one lies beside it | fenced | out |
//! | we give the fence up | fenced | out |
//! | a change fails, or stores nothing in time | any but `Forked` | `Full`, `TimedOut` or `Failing`; merely out if a guard is missing |
//! | it turns out to hold another history | any | `Forked` |
//! | that is to be judged again | `Forked` | out |
//! | the directory is another node now, or none | any | out |
//!
//! Only a new fence leads back into the write set, so a node that has missed a write is always surveyed
//! before it gets another.

use std::io;

use super::fault::NodeFault;
use crate::node;
use crate::node::Fence;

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

enum Fencing {
    /// It holds our fence, and is in the write set.
    Fenced(Fence),
    Out(Option<NodeFault>),
}

impl Default for Fencing {
    fn default() -> Self {
        Self::Out(None)
    }
}

#[derive(Default)]
pub struct NodeHealth {
    state: Fencing,
    needs_survey: bool,
    was_overtaken: bool,
}

impl NodeHealth {
    pub fn apply(&mut self, event: Event) {
        let (is_writable, is_forked) =
            (self.fence().is_some(), self.fault() == Some(&NodeFault::Forked));
        match event {
            Event::FenceStored(fence) => self.state = Fencing::Fenced(fence),
            Event::FenceLost if is_writable => self.drop_out(None),
            Event::Overtaken if is_writable => {
                self.was_overtaken = true;
                self.drop_out(None);
            }
            Event::FenceReleased if is_writable => self.state = Fencing::Out(None),
            Event::FenceLost | Event::Overtaken | Event::FenceReleased => {}
            Event::ChangeFailed(_) if is_forked => {}
            Event::ChangeFailed(kind) => self.drop_out(after_failure(kind)),
            Event::ForkFound => self.state = Fencing::Out(Some(NodeFault::Forked)),
            Event::ForkInQuestion if !is_forked => {}
            Event::ForkInQuestion | Event::IdentityChanged => self.state = Fencing::Out(None),
            Event::Surprised => self.needs_survey = true,
            Event::SurveyBegun => self.needs_survey = false,
        }
    }

    fn drop_out(&mut self, fault: Option<NodeFault>) {
        self.state = Fencing::Out(fault);
        self.needs_survey = true;
    }

    /// What keeps it out of the write set, beyond the lack of our fence.
    pub fn fault(&self) -> Option<&NodeFault> {
        if let Fencing::Out(fault) = &self.state { fault.as_ref() } else { None }
    }

    /// Our fence, while the node is in the write set.
    pub fn fence(&self) -> Option<Fence> {
        if let Fencing::Fenced(fence) = self.state { Some(fence) } else { None }
    }

    pub fn needs_survey(&self) -> bool {
        self.needs_survey
    }

    /// Once this is true, it stays so.
    pub fn was_overtaken(&self) -> bool {
        self.was_overtaken
    }
}

fn after_failure(kind: io::ErrorKind) -> Option<NodeFault> {
    match kind {
        _ if node::is_full(&kind.into()) => Some(NodeFault::Full),
        io::ErrorKind::NotFound => None,
        io::ErrorKind::TimedOut => Some(NodeFault::TimedOut),
        _ => Some(NodeFault::Failing),
    }
}

#[cfg(test)]
mod tests {
    use io::ErrorKind::{NotFound, Other, QuotaExceeded, TimedOut};

    use super::*;
    use crate::node::Epoch;

    const FENCE: Fence = Fence { epoch: Epoch { number: 1, writer: 1 }, copy: 0, tag: [0; 16] };

    fn after(events: &[Event]) -> NodeHealth {
        let mut health = NodeHealth::default();
        for event in events {
            health.apply(*event);
        }
        health
    }

    #[test]
    fn a_failed_change_drops_the_node_until_it_is_fenced_again() {
        for (kind, state) in [
            (QuotaExceeded, Some(NodeFault::Full)),
            (NotFound, None),
            (TimedOut, Some(NodeFault::TimedOut)),
            (Other, Some(NodeFault::Failing)),
        ] {
            let mut health = after(&[Event::FenceStored(FENCE), Event::ChangeFailed(kind)]);
            assert!(health.needs_survey());
            for event in [Event::SurveyBegun, Event::FenceReleased, Event::ForkInQuestion] {
                health.apply(event);
                assert_eq!(health.fault(), state.as_ref());
            }
            health.apply(Event::FenceStored(FENCE));
            assert_eq!(health.fence(), Some(FENCE));
        }
    }

    #[test]
    fn a_failure_does_not_hide_a_fork() {
        let health = after(&[Event::ForkFound, Event::ChangeFailed(Other), Event::FenceLost]);
        assert_eq!(health.fault(), Some(&NodeFault::Forked));
    }

    #[test]
    fn only_a_node_with_our_fence_shows_that_we_are_overtaken_and_it_never_forgets() {
        assert!(!after(&[Event::Overtaken]).was_overtaken());
        let fenced = Event::FenceStored(FENCE);
        assert!(after(&[fenced, Event::Overtaken, Event::IdentityChanged, fenced]).was_overtaken());
    }
}
