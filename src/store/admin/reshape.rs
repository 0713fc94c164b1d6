//! Moving the volume to a new layout. A refresh is a move to the same code and nodes.
//!
//! 1. The new layout's headers are written. A crash here leaves litter that the next sweep removes.
//! 2. A commit in the *old* layout announces the new one. Whoever recovers in the old layout thus
//!    learns that it must find the new, and every later object is in the new.
//! 3. A checkpoint and the cleaner's machinery move everything, object by object.
//! 4. A commit retires the old layout, and only then do its headers go.

use std::sync::Arc;
use std::time::Duration;

use super::placing::{self, Neighbours};
use crate::base::Bell;
use crate::code::Design;
use crate::node::Site;
use crate::shares::{
    Descriptor, Keyring, Layout, LayoutId, NewNodes, NodeId, PATIENCE, Recipients, survey, sweep,
    unlock,
};
use crate::store::buffer::flush;
use crate::store::error::Error;
use crate::store::log::Log;
use crate::store::reconnect::Retry;
use crate::store::report::Progress;
use crate::store::space::budget::{self, Moving};
use crate::store::space::measure;
use crate::store::upkeep::context::Upkeep;
use crate::store::upkeep::migrate;

/// The time within which a follower sees a commit.
const NOTICE: Duration = Duration::from_secs(5);

/// A new layout. `design.n()` must be the number of nodes that results.
pub struct Reshape {
    pub design: Design,
    /// For a design with a passphrase. Without any, those of the old layout stay.
    pub recipients: Option<Recipients>,
    pub add: Vec<Site>,
    pub remove: Vec<NodeId>,
}

#[cfg(any(test, feature = "internals"))]
impl Reshape {
    pub fn on_the_same_nodes(design: impl Into<Design>) -> Self {
        Self { design: design.into(), recipients: None, add: Vec::new(), remove: Vec::new() }
    }
}

/// Checks directories and space, changing nothing. Returns the nodes that stay, and the directories
/// that are to join them.
pub fn plan(log: &Log, reshape: &Reshape) -> Result<(Vec<NodeId>, NewNodes), Error> {
    let cluster = &log.cluster;
    log.refuse_on_hold()?;
    // Without a feature that stays, the first release would meet records that it cannot read.
    if reshape.design.encrypts() && !cluster.features().double_commits {
        return Err(Error::NeedsUpgrade);
    }
    survey::all(cluster, PATIENCE);
    let state = log.lock();
    if state.layouts.leaving().is_some() {
        return Err(Error::Reshaping);
    }
    let old = state.layouts.writing().clone();
    let moving = Moving { code: &old.code, bytes: state.index.live() + state.dirty_bytes() };
    let load = state.load();
    drop(state);
    let mut staying = old.nodes().to_vec();
    staying.retain(|node| !reshape.remove.contains(node));
    let actual = staying.len() + reshape.add.len();
    if actual != reshape.design.n() {
        return Err(Error::NodeCount { wanted: reshape.design.n(), actual });
    }
    let new_nodes = NewNodes::check(cluster, &reshape.add)?;
    let old_members = measure::space_holders(cluster, &old);
    let mut new_members = old_members.clone();
    new_members.retain(|member| member.id().is_some_and(|node| staying.contains(&node)));
    new_members.extend_from_slice(new_nodes.members());
    let devices = budget::devices(&old_members, &new_members);
    let code = reshape.design.stripes();
    let room = budget::room(&log.options, &code, &devices, Some(moving), load);
    // The move may use as much of the reserve as the cleaner does.
    let allowance = budget::share_bytes(&code, room.object_bytes) as i64;
    match room.tightest {
        Some((path, room)) if room < -allowance => {
            Err(Error::NoRoomToReshape { path: path.into(), lacking: room.unsigned_abs() })
        }
        _ => Ok((staying, new_nodes)),
    }
}

/// The same, but it returns the new directories that lie with a place of another node.
pub fn check(log: &Log, reshape: &Reshape) -> Result<Vec<Neighbours>, Error> {
    let (staying, _) = plan(log, reshape)?;
    let places = log.cluster.places();
    Ok(reshape
        .add
        .iter()
        .filter_map(|it| placing::neighbours(&it.path, &staying, &places))
        .collect())
}

/// Steps 1 and 2.
pub fn begin(upkeep: &Upkeep, reshape: &Reshape) -> Result<(), Error> {
    let writer = &upkeep.writer;
    let log = &*upkeep.writer.log;
    let cluster = &log.cluster;
    let _no_upkeep = upkeep.lock();
    let (mut nodes, new_nodes) = plan(log, reshape)?;
    writer.reconnect(Retry::All);
    writer.sync()?;
    let membership = writer.lock_membership();
    let state = log.lock();
    state.check_writable()?;
    let old = cluster.layout(state.layouts.writing().id())?;
    let epoch = state.authority.epoch()?;
    drop(state);
    let added: Vec<NodeId> = reshape.add.iter().map(|_| NodeId(log.env.runtime.random())).collect();
    nodes.extend(&added);
    let new = Arc::new(layout_after(log, &old, nodes, reshape)?);

    let before = cluster.keyring();
    cluster.set_keyring(Keyring { live: vec![old, new.clone()], ..Keyring::clone(&before) });
    let prepare = || {
        new_nodes.install(cluster, &added, std::slice::from_ref(&new))?;
        membership.join(new_nodes.members(), epoch);
        let ready = cluster
            .node_map(&new)
            .select(|it| it.takes_writes() && it.inventory().has_header(new.id()));
        cluster.require_quorum(&new, ready).inspect_err(|_| new_nodes.uninstall(cluster))
    };
    if let Err(error) = prepare() {
        cluster.set_keyring(Keyring::clone(&before));
        log.lock().authority.note_membership_change();
        return Err(error.into());
    }

    if !new.decodes(new.all() - new.slots_of(added.iter().copied())) {
        // A follower that missed where the new nodes are could never read that from them.
        let _ = writer.committer.lock().commit();
        let end = log.now() + NOTICE;
        while log.env.runtime.wait(&Bell::default(), end) {}
    }

    let mut committer = writer.committer.lock();
    let mut state = log.lock();
    state.layouts.begin_leaving(&new);
    state.record_layouts();
    log.mark_dirty(&mut state);
    drop(state);
    committer.commit()?;
    measure::update_budget(log);
    Ok(())
}

fn layout_after(
    log: &Log,
    old: &Layout,
    nodes: Vec<NodeId>,
    reshape: &Reshape,
) -> Result<Layout, Error> {
    let descriptor = Descriptor {
        volume: old.descriptor.volume,
        id: LayoutId(log.env.runtime.random()),
        generation: old.descriptor.generation.saturating_add(1),
        nodes,
        code: reshape.design.to_bytes(),
    };
    let recipients = reshape.recipients.as_ref().or(old.recipients());
    let design = reshape.design.clone();
    let made = Layout::create(descriptor, design, recipients, Some(old), &*log.env.entropy);
    flush::after_write(log, made)
}

/// Steps 3 and 4, from wherever an earlier run ended.
pub fn finish(upkeep: &Upkeep, progress: Progress<'_>) -> Result<(), Error> {
    let log = &*upkeep.writer.log;
    let Some(total) = migrate::remaining_bytes(log) else { return Ok(()) };
    log.lock().authority.note_membership_change();
    while let Some(remaining) = migrate::remaining_bytes(log) {
        if !progress(total.saturating_sub(remaining), total) {
            return Err(Error::Interrupted);
        }
        log.refuse_on_hold()?;
        upkeep.writer.regain_quorum(Retry::Due)?;
        unlock::refuse_if_key_came_late(&log.cluster)?;
        let mut lock = upkeep.lock();
        if !migrate::step(&mut lock)? && migrate::remaining_bytes(log).is_some() {
            // A read or a write of an old object is still under way.
            log.env.runtime.wait(&Bell::default(), log.now() + PATIENCE / 100);
        }
    }
    // The background may have retired the layout, and not have swept yet.
    let _no_upkeep = upkeep.lock();
    progress(total, total);
    upkeep.writer.sync()?;
    sweep::delete_dropped(&log.cluster);
    Ok(())
}
