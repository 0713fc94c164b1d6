//! Where the nodes are and have been, read ahead of the rest of a state.

use super::history::Head;
use super::replay::{self, Replayed};
use crate::shares::{Cluster, survey};
use crate::store::error::Error;
use crate::store::format::{self, JournalEntry, Record, Root};

/// Tells the cluster the places that `head` knows, so that no directory in quarantine gets a fence. If
/// they cannot be read, loading the state will say so.
pub fn learn(cluster: &Cluster, head: &Head) {
    if let Ok(replayed) = replay_places(cluster, head) {
        cluster.set_places(replayed.places);
        survey::examine_moved(cluster, &cluster.members());
    }
}

fn replay_places(cluster: &Cluster, head: &Head) -> Result<Replayed, Error> {
    let (root, own_entries) = Root::parse(&head.data)?;
    let mut replayed = Replayed::default();
    let mut take = |mut entries: &[u8]| {
        while !entries.is_empty() {
            if let JournalEntry::Log(record @ (Record::Layouts(_) | Record::Path(..))) =
                format::next_entry(&mut entries)?
            {
                replayed.apply(cluster, record)?;
            }
        }
        Ok::<(), Error>(())
    };
    for link in &root.chain {
        let object = replay::handle(cluster, link.id, link.stripes)?;
        take(&replay::read_link(cluster, &object, link)?)?;
    }
    take(own_entries)?;
    Ok(replayed)
}
