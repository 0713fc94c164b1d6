//! Holding the nodes still, so that they can be copied.

use std::sync::atomic::Ordering;

use super::Cluster;
use crate::node::Work;

/// While it lives, no file on a node is removed. Files are never changed anyway.
pub struct Hold<'a>(&'a Cluster);

impl Cluster {
    /// Returns when the removals that were under way have ended.
    pub fn hold(&self) -> Hold<'_> {
        self.holds.fetch_add(1, Ordering::SeqCst);
        for work in [Work::Remove, Work::Survey] {
            self.on_each(&self.members(), work, self.deadline, |_| ());
        }
        Hold(self)
    }

    pub fn is_on_hold(&self) -> bool {
        self.holds.load(Ordering::SeqCst) > 0
    }
}

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        self.0.holds.fetch_sub(1, Ordering::SeqCst);
        // A survey finds the files that should have gone meanwhile, and a sweep removes them.
        for member in self.0.members() {
            member.state().suspect = true;
        }
        self.0.attention.ring();
    }
}
