//! Recomputing the shares that nodes have lost.

use super::upload::{self, Upload};
use super::{check, gather, put};
use crate::node::Kind;
use crate::shares::cluster::Cluster;
use crate::shares::error::Error;
use crate::shares::format::{Layout, Plan, Slots, TagPosition, Want, constants};
use crate::shares::object::Object;

/// Writes new files of the object on these nodes, with the very shares that they first had,
/// and returns those that synced theirs. Each replaces the node's old file only after that.
pub fn shares(
    cluster: &Cluster,
    layout: &Layout,
    object: &Object,
    targets: Slots,
) -> Result<Slots, Error> {
    let key = layout.object_key(object.id);
    let nodes = cluster.node_map(layout);
    let form = object.form(cluster.features());
    let first_name_is_free =
        nodes.select(|state| state.identity.is_blank && !state.files().holds(object.id));
    let new_file = |slot| {
        let copy = if first_name_is_free.contains(slot) { 0 } else { cluster.new_copy() };
        (slot, copy, cluster.buffer(form.bytes as usize))
    };
    let mut files: Vec<_> = targets.iter().map(new_file).collect();
    let mut recompute = |stripe: u64, plan: &Plan, shares: &[&[u8]]| {
        let mut outputs: Vec<&mut [u8]> = files
            .iter_mut()
            .map(|(_, _, bytes)| &mut bytes[constants::share_range(stripe)])
            .collect();
        plan.kernel.apply(shares, &mut outputs);
        for (slot, _, bytes) in &mut files {
            let record = &mut bytes[constants::record_range(stripe)];
            key.write_tag(TagPosition::Share { slot: *slot, stripe }, record);
        }
    };
    let want = |_| Want::Shares(targets);
    let lost = gather::stripes(cluster, layout, object, 0..object.stripes, &want, &mut recompute);
    if !lost.is_empty() {
        return Err(Error::Undecodable);
    }
    if object.id.kind == Kind::Commit {
        let notes = check::notes(cluster, layout, object.id, layout.all());
        let (_, note) = notes.found.ok_or(Error::Undecodable)?;
        for (slot, _, bytes) in &mut files {
            put::finish_commit(&key, object.stripes, *slot, &note, bytes);
        }
    }
    let mut uploads = Vec::new();
    for (slot, copy, bytes) in files {
        let bytes = bytes.into();
        uploads.push(Upload { id: object.id, slot, copy, files: form.files, bytes, stage: None });
    }
    let rebuilt = upload::all(cluster, layout, &nodes, uploads);
    // Should one of these names have to be written again, it must be a new one.
    for (_, member) in nodes.among(targets - rebuilt) {
        member.state().identity.is_blank = false;
    }
    object.clear_flaws(rebuilt);
    object.set_holders(object.holders() | rebuilt);
    Ok(rebuilt)
}
