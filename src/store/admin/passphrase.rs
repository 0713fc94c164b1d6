//! Changing the passphrase or signing its lock, which rewrites the headers and nothing else.
//!
//! The new lock has a higher serial, so it holds from the first header that has it. A crash leaves
//! both, and the next writer replaces the old.

use std::sync::Arc;

use crate::shares::{
    Cluster, Keyring, Layout, NodeId, PATIENCE, Recipients, Slots, headers, survey,
};
use crate::store::error::Error;
use crate::store::reconnect::Retry;
use crate::store::upkeep::context::Upkeep;

/// What becomes of the keys that opened the old lock.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OldKeys {
    /// No node may keep a lock for them.
    End,
    /// They open the new lock too, so a node that is away can get that later.
    Stay,
}

pub fn relock(upkeep: &Upkeep, recipients: &Recipients, old_keys: OldKeys) -> Result<(), Error> {
    let writer = &upkeep.writer;
    let log = &*upkeep.writer.log;
    let cluster = &log.cluster;
    log.refuse_on_hold()?;
    let _no_upkeep = upkeep.lock();
    writer.reconnect(Retry::All);
    let membership = writer.lock_membership();
    log.lock().check_writable()?;
    let mut keyring = Keyring::clone(&cluster.keyring());
    // With a signed lock, a move that release 1.1 began would pass for a forged one.
    let is_linked = keyring.live.windows(2).all(|pair| pair[1].follows(&pair[0]));
    let is_first = !keyring.live.iter().any(|layout| layout.has_signed_lock());
    if recipients.public().any_signs() && is_first && !is_linked {
        return Err(Error::Reshaping);
    }
    survey::all(cluster, PATIENCE);
    if let Some(node) = first_node_without(cluster, false).filter(|_| old_keys == OldKeys::End) {
        return Err(Error::NeedsAllNodes(name(cluster, node)));
    }
    for layout in keyring.live.iter_mut().filter(|layout| layout.design.passphrase) {
        *layout = Arc::new(layout.relocked(recipients, &*log.env.entropy)?);
    }
    cluster.set_keyring(keyring);
    headers::restore_on_write_set(cluster);
    log.lock().authority.note_membership_change();
    drop(membership);
    writer.sweep_if_due();
    survey::all(cluster, PATIENCE);
    if old_keys == OldKeys::Stay {
        for layout in cluster.keyring().live.iter().filter(|layout| layout.design.passphrase) {
            cluster.require_quorum(layout, fit(cluster, layout, true))?;
        }
        return Ok(());
    }
    first_node_without(cluster, true)
        .map_or(Ok(()), |it| Err(Error::OldLockLeft(name(cluster, it))))
}

/// The nodes that take writes and, if `needs_lock`, have no lock but those of the live layouts.
fn fit(cluster: &Cluster, layout: &Layout, needs_lock: bool) -> Slots {
    let keyring = cluster.keyring();
    cluster.node_map(layout).select(|state| {
        state.takes_writes() && (!needs_lock || state.inventory().has_only_locks_of(&keyring.live))
    })
}

/// A node of a layout with a passphrase that is not [`fit`].
fn first_node_without(cluster: &Cluster, needs_lock: bool) -> Option<NodeId> {
    cluster.keyring().live.iter().filter(|layout| layout.design.passphrase).find_map(|layout| {
        let unfit = layout.all() - fit(cluster, layout, needs_lock);
        unfit.iter().next().map(|slot| layout.nodes()[slot])
    })
}

fn name(cluster: &Cluster, node: NodeId) -> String {
    cluster.places().of(node).map_or_else(|| format!("node {node}"), crate::base::text::path)
}
