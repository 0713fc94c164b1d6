//! Looks at the nodes now and then, so that a loss is noticed even if nothing is read or written.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::health::Event;
use super::member::Member;
use crate::base::Next;
use crate::node::Work;
use crate::shares::cluster::Cluster;

const INTERVAL: Duration = Duration::from_secs(60);
/// One look in so many may cost a request to a server.
const LOOKS_PER_REQUEST: u64 = 5;

#[derive(Default)]
pub struct Watch {
    due: Option<Duration>,
    looks: u64,
    /// The nodes that were logged as not answering.
    silent: BTreeSet<PathBuf>,
}

impl Watch {
    /// Waits for no node. One that seems to have gone is due for a survey, which logs the loss.
    pub fn step(&mut self, cluster: &Cluster, now: Duration) -> Next {
        if self.due.take_if(|due| now >= *due).is_some() {
            self.looks += 1;
            cluster.members().iter().for_each(|member| self.look_at(cluster, member));
        }
        Next::after(*self.due.get_or_insert(now + INTERVAL) - now)
    }

    fn look_at(&mut self, cluster: &Cluster, member: &Arc<Member>) {
        if let Some(time) = member.node.stalled_for(Work::Survey) {
            if time >= cluster.deadline && self.silent.insert(member.path().into()) {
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
        let wakeup = cluster.wakeup.clone();
        let look = move |member: &Member| {
            if !member.node.seems_there(&header, may_ask) {
                member.report(Event::Surprised);
                wakeup.ring();
            }
        };
        member.submit(Work::Survey, look, drop);
    }
}
