//! From directories to a volume: reading their headers, and finding the keys that those share.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::fault::NodeFault;
use super::listing;
use super::member::{Member, PATIENCE};
use crate::code::Code;
use crate::node::{NodeId, VolumeId, Work};
use crate::shares::cluster::Cluster;
use crate::shares::error::Error;
use crate::shares::format::{Descriptor, Header, Keyring, Layout, Lock, Unreadable, layout};
use crate::shares::inventory::HeaderFile;

/// Reads the headers, and opens the layouts of which there are enough. It waits the whole
/// deadline for a silent directory only if nothing can be opened without it.
pub fn open_layouts(cluster: &Cluster) -> Result<(), Error> {
    match open_within(cluster, PATIENCE) {
        Err(Error::NoVolume { .. } | Error::Forbidden { .. } | Error::TooFewNodes { .. })
            if cluster.any_unresponsive() =>
        {
            open_within(cluster, cluster.deadline)
        }
        outcome => outcome,
    }
}

fn open_within(cluster: &Cluster, patience: Duration) -> Result<(), Error> {
    read_headers(cluster, patience)?;
    let mut files = header_files(cluster);
    files.sort_by_key(|file| file.content.is_err());
    let headers: Vec<&Header> = files.iter().filter_map(HeaderFile::content_or_guess).collect();
    let mut keyring = Keyring::from_headers(&headers);
    if keyring.live.is_empty() {
        refuse_repeats(cluster, |member| member.state().inventory.alleged_id())?;
        return Err(too_few_headers(cluster));
    }
    open_locks(cluster, &mut keyring)?;
    cluster.set_keyring(keyring);
    Ok(())
}

/// Asks for the passphrase, unless some lock opens without that. A layout whose lock stays shut
/// beside one that opens is left out: a command that was killed before it began may have made it.
fn open_locks(cluster: &Cluster, keyring: &mut Keyring) -> Result<(), Error> {
    let locks: Vec<&Lock> = keyring.live.iter().filter_map(|it| it.secrets.lock()).collect();
    if locks.is_empty() {
        return Ok(());
    }
    let known = cluster.keyring();
    let second_secret = |layout: &Layout| {
        let before = known.layout(layout.id()).filter(|before| before.key == layout.key);
        let opened = before.and_then(|before| before.secrets.opened().cloned());
        opened.or_else(|| cluster.keychain.open(layout))
    };
    let any_opens = || keyring.live.iter().any(|layout| second_secret(layout).is_some());
    if !any_opens() {
        cluster.keychain.ask_for(&locks)?;
        if !any_opens() {
            return Err(Error::BadLock);
        }
    }
    let open = |layout: &Arc<Layout>| match layout.design.passphrase {
        true => Some(Arc::new(layout.unlocked(second_secret(layout)?))),
        false => Some(layout.clone()),
    };
    keyring.live = keyring.live.iter().filter_map(open).collect();
    Ok(())
}

/// Whether any header says that the volume has a passphrase, or has had one.
pub fn any_lock(cluster: &Cluster) -> bool {
    header_files(cluster).iter().flat_map(|file| &file.content).any(|it| !it.lock.is_empty())
}

fn header_files(cluster: &Cluster) -> Vec<HeaderFile> {
    let members = cluster.members();
    members.iter().flat_map(|member| member.state().inventory.headers.clone()).collect()
}

/// Which volume the headers say that they belong to.
pub fn read_headers(cluster: &Cluster, patience: Duration) -> Result<VolumeId, Error> {
    let members = cluster.members();
    cluster.on_each(&members, Work::Survey, patience, |member| match listing::root(member) {
        Ok(root) => member.state().inventory.headers = root.headers,
        Err(error) => member.state().identity.problem = Some((&error).into()),
    });
    let mut first: Option<(VolumeId, &Member)> = None;
    let mut likely_cause = None;
    for member in &members {
        let files = member.state().inventory.headers.clone();
        for file in files {
            let volume = match file.content {
                Ok(header) => header.body.descriptor.volume,
                Err(Unreadable::Newer(cause)) => {
                    return Err(Error::NewerHeader { path: member.name(), cause: cause.into() });
                }
                Err(Unreadable::Damaged(cause)) => {
                    likely_cause = likely_cause.or(cause);
                    continue;
                }
            };
            let (first_volume, first) = *first.get_or_insert((volume, member));
            if volume != first_volume {
                return Err(Error::TwoVolumes {
                    first: first.name(),
                    first_volume,
                    second: member.name(),
                    second_volume: volume,
                });
            }
        }
    }
    if let Some((volume, _)) = first {
        return Ok(volume);
    }
    match header_files(cluster).into_iter().find_map(|file| file.guess) {
        Some(guess) => Ok(guess.body.descriptor.volume),
        None => Err(likely_cause.unwrap_or_else(|| no_volume(cluster))),
    }
}

/// Fails if two members with headers are the same node and show the same files: one directory
/// under two paths, or a plain copy. An old and a rebuilt copy differ, and both are read.
pub fn refuse_repeats(
    cluster: &Cluster,
    id: impl Fn(&Member) -> Option<NodeId>,
) -> Result<(), Error> {
    let members = cluster.members_where(|member| {
        let has_id = id(member).is_some();
        let state = member.state();
        // Headers alone are no copy of a node, and must not keep the others from opening.
        let is_bare = state.identity.id().is_some() && state.files().newest().is_none();
        has_id && state.inventory.has_any_header() && !is_bare
    });
    let names = |member: &Member| {
        let inventory = &member.state().inventory;
        (inventory.fences().clone(), inventory.files.objects().collect::<BTreeSet<_>>())
    };
    for (index, second) in members.iter().enumerate() {
        for first in &members[..index] {
            if id(first) == id(second) && names(first) == names(second) {
                return Err(Error::SameNode { first: first.name(), second: second.name() });
            }
        }
    }
    Ok(())
}

/// The layout that most nodes describe, with its code and their number. No key is needed.
pub fn alleged_layout(cluster: &Cluster) -> Option<(Descriptor, Code, usize)> {
    let files = header_files(cluster);
    let all: Vec<&Header> = files.iter().flat_map(|file| &file.content).collect();
    let support = |descriptor: &Descriptor| {
        let agreeing = all.iter().filter(|other| other.body.descriptor == *descriptor);
        agreeing.map(|header| header.slot()).collect::<BTreeSet<_>>().len()
    };
    let described = all.iter().map(|it| &it.body.descriptor).filter_map(|descriptor| {
        Some((descriptor.clone(), descriptor.decode()?.code, support(descriptor)))
    });
    described.max_by_key(|(descriptor, _, found)| (*found, descriptor.generation))
}

fn too_few_headers(cluster: &Cluster) -> Error {
    let notes = absence_notes(cluster);
    match alleged_layout(cluster) {
        Some((_, code, found)) => {
            let needed = layout::enough_to_read(&code);
            Error::TooFewNodes { found, total: code.n(), needed, notes }
        }
        None => no_volume(cluster),
    }
}

/// The given directories that show no readable header. No key is needed.
pub fn without_header(cluster: &Cluster) -> Vec<(Arc<Member>, NodeFault)> {
    let with_cause = |member: Arc<Member>| {
        let absence = member.absence().filter(|it| *it != NodeFault::Unproven)?;
        Some((member, absence))
    };
    cluster.members().into_iter().filter_map(with_cause).collect()
}

/// A line for each of those.
pub fn absence_notes(cluster: &Cluster) -> String {
    let absent = without_header(cluster);
    absent.iter().map(|(member, absence)| format!("\n  {}: {absence}", member.name())).collect()
}

/// For when no header can be read.
pub fn no_volume(cluster: &Cluster) -> Error {
    let notes = absence_notes(cluster);
    if without_header(cluster).iter().any(|(_, absence)| *absence == NodeFault::Forbidden) {
        Error::Forbidden { notes }
    } else {
        Error::NoVolume { notes }
    }
}

/// Fails if data seems lost only because its nodes came after the volume was opened.
pub fn refuse_if_key_came_late(cluster: &Cluster) -> Result<(), Error> {
    let could_open = |layout: &Arc<Layout>| {
        let nodes = cluster.node_map(layout);
        layout.lacks_secret()
            && layout.decodes(nodes.select(|node| node.inventory().has_header(layout.id())))
    };
    if cluster.keyring().live.iter().any(could_open) { Err(Error::KeyCameLate) } else { Ok(()) }
}
