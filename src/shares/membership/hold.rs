//! Holding the nodes still, so that they can be copied.

use std::sync::atomic::Ordering;

use super::health::Event;
use crate::node::Work;
use crate::shares::cluster::Cluster;

/// While it lives, no file on a node is removed, and none is changed.
pub struct Hold<'a>(&'a Cluster);

impl<'a> Hold<'a> {
    pub fn begin(cluster: &'a Cluster) -> Self {
        cluster.rules.holds.fetch_add(1, Ordering::SeqCst);
        Self(cluster)
    }

    /// Returns when the removals that were under way have ended.
    pub fn await_removals(&self) {
        for work in [Work::Remove, Work::Survey] {
            self.0.on_each(&self.0.members(), work, self.0.deadline, |_| ());
        }
    }
}

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        self.0.rules.holds.fetch_sub(1, Ordering::SeqCst);
        // A survey finds the files that should have gone meanwhile, and a sweep removes them.
        for member in self.0.members() {
            member.report(Event::Surprised);
        }
        self.0.wakeup.ring();
    }
}
