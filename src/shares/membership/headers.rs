//! Keeping two good headers of each layout on each node.
//!
//! A header is only ever written while a bad one lies beside it, and that one is removed after the
//! sync. So headers with no bad one beside them are known to be synced, whoever wrote them.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::member::{Member, PATIENCE};
use super::survey;
use crate::node::{CopyNumber, NodeId, Work, names};
use crate::shares::cluster::Cluster;
use crate::shares::format::{Features, Layout};
use crate::shares::inventory::{HEADER_COPIES, Inventory};

/// Whether a header of a live layout that the member is in is missing or spoilt.
pub fn is_lacking(cluster: &Cluster, member: &Member) -> bool {
    fails_in_any_layout(cluster, member, Inventory::has_sound_headers)
}

/// Whether the writing of such a header was missed, or cut short.
pub fn is_awaited(cluster: &Cluster, member: &Member) -> bool {
    fails_in_any_layout(cluster, member, |inventory, layout, features| {
        let is_damaged = inventory.names_header(layout.id()) && !inventory.has_header(layout.id());
        is_damaged || inventory.has_lasting_headers(layout, features)
    })
}

fn fails_in_any_layout(
    cluster: &Cluster,
    member: &Member,
    test: fn(&Inventory, &Layout, Features) -> bool,
) -> bool {
    let keyring = cluster.keyring();
    let state = member.state();
    let Some(id) = state.identity.id() else { return false };
    let mut layouts = keyring.live.iter().filter(|layout| layout.slot_of(id).is_some());
    layouts.any(|layout| !test(&state.inventory, layout, keyring.features))
}

/// Rewrites missing and damaged headers on the write set.
pub fn restore_on_write_set(cluster: &Cluster) {
    restore(cluster, cluster.write_set(), false);
}

/// The same on every member that is not in quarantine, even one without any header. That is for a person
/// to ask.
pub fn restore_everywhere(cluster: &Cluster) {
    restore(cluster, cluster.members(), true);
}

fn restore(cluster: &Cluster, mut members: Vec<Arc<Member>>, even_without_any: bool) {
    let keyring = cluster.keyring();
    members.retain(|member| {
        fails_in_any_layout(cluster, member, Inventory::has_lasting_headers)
            && keyring.live.iter().any(|layout| cluster.node_map(layout).includes(member))
            && (member.takes_writes() || cluster.quarantine(member).is_none())
    });
    let copy = cluster.new_copy();
    let patience =
        if cluster.has_short_deadline() { PATIENCE } else { cluster.deadline.max(PATIENCE) };
    survey::after_change(cluster, &members, patience, move |member, keyring| {
        let state = member.state();
        let guard = match state.inventory.best_header() {
            None if even_without_any => state.inventory.any_other_name(),
            header => header,
        };
        let (Some(id), Some(guard)) = (state.identity.id(), guard) else { return Ok(()) };
        drop(state);
        complete(member, &keyring.live, keyring.features, id, &[guard], copy)
    });
}

/// Writes the headers of each of these layouts that the node is in and lacks lasting ones of.
/// `guards` show that this is still the directory that we looked at.
pub(super) fn complete(
    member: &Member,
    layouts: &[Arc<Layout>],
    features: Features,
    id: NodeId,
    guards: &[String],
    copy: CopyNumber,
) -> io::Result<()> {
    for layout in layouts {
        if member.state().inventory.has_lasting_headers(layout, features) {
            continue;
        }
        if let Some(bytes) = layout.slot_of(id).and_then(|slot| layout.header(slot, features)) {
            let name = |index: usize| names::header(layout.id(), id, copy + index as CopyNumber);
            write(member, guards, &name, &bytes.into())?;
        }
    }
    Ok(())
}

fn write(
    member: &Member,
    guards: &[String],
    name: &dyn Fn(usize) -> String,
    bytes: &Bytes,
) -> io::Result<()> {
    // Should we not get as far as the sync, this empty one tells the next writer so.
    let marker = [name(HEADER_COPIES)];
    member.put_or_remove(guards, &marker[0], &Bytes::new())?;
    let mut outcome = Ok(());
    for name in (0..HEADER_COPIES).map(name) {
        member.node.note_progress(Work::Survey);
        outcome = member.node.put(&marker, &name, bytes);
        if outcome.is_err() {
            // The marker may go only if this file does.
            member.node.delete(&marker, &name)?;
            break;
        }
        member.state().inventory.add_own_header(name);
    }
    member.node.note_progress(Work::Survey);
    outcome.and(member.node.delete(&[], &marker[0]))
}
