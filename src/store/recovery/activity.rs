//! Noticing a writer elsewhere.
//!
//! No listing of all nodes is made at one moment, and a writer deletes what it no longer needs. So
//! beside a busy one, a sound volume can seem to have lost its newest state, or some of its data.
//! Such a finding counts only if the nodes have stood still.

use std::sync::Arc;

use crate::shares::{Cluster, Member, ObjectId};

/// The newest object that each node had at some time.
pub struct Marks(Vec<(Arc<Member>, ObjectId)>);

impl Marks {
    pub fn of(cluster: &Cluster) -> Self {
        let mark = |member: Arc<Member>| {
            let newest = member.state().files().newest();
            Some((member, newest?))
        };
        Self(cluster.members().into_iter().filter_map(mark).collect())
    }

    /// How many nodes have had a newer object since, as their last survey saw them.
    pub fn passed(&self) -> usize {
        self.0.iter().filter(|(member, mark)| member.state().files().newest() > Some(*mark)).count()
    }

    /// Names alone are believed only from more nodes than may be hostile.
    pub fn show_a_writer(&self, cluster: &Cluster) -> bool {
        cluster.keyring().live.iter().any(|layout| self.passed() > layout.design.t())
    }
}
