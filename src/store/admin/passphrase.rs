//! Changing the passphrase, which rewrites the headers and nothing else.
//!
//! The new lock has a higher serial, so it holds from the first header that has it. A crash leaves
//! both, and the next writer replaces the old.

use std::sync::Arc;

use crate::shares::{Cluster, Keyring, NodeId, PATIENCE, Recipients, headers, survey};
use crate::store::error::Error;
use crate::store::upkeep::context::Upkeep;
use crate::store::writer::session::Retry;

pub fn change(upkeep: &Upkeep, recipients: &Recipients) -> Result<(), Error> {
    let writer = upkeep.writer();
    let log = upkeep.log();
    let cluster = log.cluster();
    log.refuse_on_hold()?;
    let _no_upkeep = upkeep.lock();
    writer.reconnect(Retry::All);
    let membership = writer.lock_membership();
    log.lock().check_writable()?;
    // A node that missed the change would keep a lock that the old passphrase opens.
    survey::all(cluster, PATIENCE);
    if let Some(node) = first_node_without(cluster, false) {
        return Err(Error::NeedsAllNodes(name(cluster, node)));
    }
    let mut keyring = Keyring::clone(&cluster.keyring());
    for layout in keyring.live.iter_mut().filter(|layout| layout.design.passphrase) {
        *layout = Arc::new(layout.relocked(recipients, &*log.env().entropy)?);
    }
    cluster.set_keyring(keyring);
    headers::restore_on_write_set(cluster);
    log.lock().tenure.note_membership_change();
    drop(membership);
    writer.sweep_if_due();
    survey::all(cluster, PATIENCE);
    first_node_without(cluster, true)
        .map_or(Ok(()), |it| Err(Error::OldLockLeft(name(cluster, it))))
}

/// A node of a layout with a passphrase that takes no writes; or, if `needs_lock`, that has any
/// header but those with that layout's lock.
fn first_node_without(cluster: &Cluster, needs_lock: bool) -> Option<NodeId> {
    let keyring = cluster.keyring();
    keyring.live.iter().filter(|layout| layout.design.passphrase).find_map(|layout| {
        let fit = cluster.node_map(layout).select(|state| {
            state.takes_writes()
                && (!needs_lock || state.inventory().has_only_locks_of(&keyring.live))
        });
        (layout.all() - fit).iter().next().map(|slot| layout.nodes()[slot])
    })
}

fn name(cluster: &Cluster, node: NodeId) -> String {
    cluster.places().of(node).map_or_else(|| format!("node {node}"), crate::text::path)
}
