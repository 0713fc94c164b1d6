//! Looks at the nodes now and then, so that a loss is noticed even if nothing is read or written.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::health::Event;
use super::member::Member;
use crate::node::Work;
use crate::shares::cluster::Cluster;

const INTERVAL: Duration = Duration::from_secs(60);
/// One look in so many may cost a request to a server.
const LOOKS_PER_REQUEST: u64 = 5;

pub struct Watch<'a> {
    cluster: &'a Cluster,
    due: Duration,
    looks: u64,
    /// The nodes that were logged as not answering.
    silent: BTreeSet<PathBuf>,
}

impl<'a> Watch<'a> {
    pub fn new(cluster: &'a Cluster) -> Self {
        let due = cluster.runtime().now() + INTERVAL;
        Self { cluster, due, looks: 0, silent: BTreeSet::new() }
    }

    /// Waits until the cluster rings for upkeep or it is `end`, and looks meanwhile.
    pub fn wait_for_wakeup(&mut self, end: Duration) {
        let runtime = self.cluster.runtime();
        while !runtime.wait(self.cluster.wakeup(), end.min(self.due)) && runtime.now() < end {
            self.look_if_due();
        }
    }

    /// Waits for no node. One that seems to have gone is due for a survey, which logs the loss.
    pub fn look_if_due(&mut self) {
        let now = self.cluster.runtime().now();
        if now < self.due {
            return;
        }
        self.due = now + INTERVAL;
        self.looks += 1;
        for member in self.cluster.members() {
            self.look_at(&member);
        }
    }

    fn look_at(&mut self, member: &Arc<Member>) {
        if let Some(time) = member.node.stalled_for(Work::Survey) {
            if time >= self.cluster.deadline() && self.silent.insert(member.path().into()) {
                log::warn!("the node in {} does not answer", member.name());
            }
            return;
        }
        if self.silent.remove(member.path()) {
            log::info!("the node in {} answers again", member.name());
        }
        let header = member.state().inventory.best_header();
        let Some(header) = header.filter(|_| member.id().is_some()) else { return };
        let may_ask = self.looks.is_multiple_of(LOOKS_PER_REQUEST);
        let wakeup = self.cluster.wakeup().clone();
        let look = move |member: &Member| {
            if !member.node.backend().seems_there(&header, may_ask) {
                member.report(Event::Surprised);
                wakeup.ring();
            }
        };
        member.submit(Work::Survey, look, drop);
    }
}
