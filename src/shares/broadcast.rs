//! Running one job on many members at once, without waiting for those that hang.

use std::sync::Arc;
use std::time::Duration;

use super::cluster::Cluster;
use super::membership::member::Member;
use crate::base::Inbox;
use crate::node::Work;

/// How often a waiting caller looks at whether its nodes have stalled.
pub const POLL: Duration = Duration::from_millis(100);

impl Cluster {
    /// Runs `job` on each member, and returns the results in the same order. A member that makes
    /// no progress for `patience` has none; one that has already stalled is not even asked.
    pub(super) fn on_each<T: Send + 'static>(
        &self,
        members: &[Arc<Member>],
        work: Work,
        patience: Duration,
        job: impl Fn(&Member) -> T + Send + Sync + 'static,
    ) -> Vec<Option<T>> {
        let stalled = |index: usize| {
            members[index].node.stalled_for(work).is_some_and(|time| time >= patience)
        };
        let inbox = Inbox::default();
        let job = Arc::new(job);
        let mut waiting: Vec<usize> = (0..members.len()).filter(|index| !stalled(*index)).collect();
        for &index in &waiting {
            let job = job.clone();
            let reply = inbox.reply();
            members[index].submit(
                work,
                move |member| job(member),
                move |result| reply.send((index, result)),
            );
        }
        let mut results: Vec<Option<T>> = members.iter().map(|_| None).collect();
        // Progress of other jobs does not show that ours has any, except where they run one by one.
        let limit = self.runtime.now() + patience.max(self.deadline);
        let one_by_one = matches!(work, Work::Survey | Work::Remove);
        while !waiting.is_empty() && (one_by_one || self.runtime.now() < limit) {
            for (index, result) in inbox.collect(&*self.runtime, self.runtime.now() + POLL) {
                results[index] = Some(result);
            }
            waiting.retain(|index| results[*index].is_none() && !stalled(*index));
        }
        results
    }

    /// Forgets the replaced members whose successors take writes, and closes their files.
    pub fn remove_replaced(&self) {
        let written: Vec<_> = self.write_set().iter().map(|member| member.id()).collect();
        let is_replaced =
            |member: &Member| member.is_replaced() && written.contains(&member.last_id());
        let removed: Vec<_> = self.members.write().extract_if(.., |it| is_replaced(it)).collect();
        self.on_each(&removed, Work::Remove, POLL, |member| member.node.forget());
    }

    /// Frees idle buffers and closes idle files, so that a node's disk can be unmounted.
    pub fn rest(&self) {
        self.pool.free_idle();
        self.on_each(&self.members(), Work::Remove, POLL, |member| member.node.forget());
    }

    /// Asks the nodes for their free space, and waits only briefly.
    pub fn measure_capacity(&self) {
        self.on_each(&self.members(), Work::Read, 2 * POLL, Member::measure_capacity);
    }
}
