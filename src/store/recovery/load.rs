//! Rebuilding the log's state from a commit and its chain.

use std::sync::Arc;

use super::history::{self, Head};
use super::position::Position;
use super::replay::{self, Replayed, Replayer};
use super::{locks, rewind, salvage};
use crate::shares::{
    Cluster, Features, Keyring, Layout, Member, NodeFault, PATIENCE, Places, Slots, TagKey, fence,
    survey, unlock,
};
use crate::store::buffer::dirty::WriteBuffer;
use crate::store::commit::chain::Chain;
use crate::store::commit::changes::Changes;
use crate::store::commit::earlier::Earlier;
use crate::store::commit::retention;
use crate::store::env::Options;
use crate::store::error::Error;
use crate::store::format::{LayoutRecord, Root};
use crate::store::index::layouts::Layouts;
use crate::store::index::table::Index;
use crate::store::report::StateId;
use crate::store::state::State;
use crate::store::writer::authority::{Mode, WriteAuthority};

/// A state that was read back, with what the next commit builds on.
pub struct Loaded {
    pub state: State,
    pub chain: Chain,
    pub position: Position,
    /// Where the journal says that nodes are, also those of a layout that is yet to begin.
    pub places: Places,
    pub opened_at: StateId,
    pub warnings: Vec<String>,
}

pub fn load(
    cluster: &Cluster,
    head: &Head,
    mode: Mode,
    writer: u64,
    options: &Options,
    upper: &mut dyn Replayer,
) -> Result<Loaded, Error> {
    let id = head.object.id;
    let (root, own_entries) = Root::parse(&head.data)?;
    let current = cluster.layout(root.layout).map_err(|_| unreadable(cluster))?;
    let mut replayed = Replayed::default();
    let (mut chain, is_whole) = replay_chain(cluster, &root, options, &mut replayed, upper)?;
    replayed.replay(cluster, own_entries, upper)?;
    let file_data = head.data[..root.inline.len as usize].to_vec();
    chain.push_recovered(root.link(&head.object), own_entries.to_vec(), file_data);

    let Replayed { index, layouts, mut lineage, mut places, links: _links } = replayed;
    let layouts = layouts.filter(|layouts| layouts.current == root.layout);
    if is_whole {
        check_whole(&root, &index, layouts.as_ref())?;
    }
    let opened = cluster.keyring();
    let is_rewound = options.rewind.is_some();
    if is_rewound {
        // A rewind takes back no share that a place has been given.
        places.merge(&cluster.places(), root.layout);
    }
    if let Some(layouts) = &layouts {
        trust(cluster, layouts, root.features()?, is_rewound)?;
        // A follower adds the writer's paths to its own, and only reads.
        if !options.follow {
            unlock::refuse_repeats(cluster, Member::id)?;
        }
    }
    if !cluster.keyring().lets_speak(id.layout) {
        return Err(Error::ForeignLayout);
    }
    cluster.set_places(places.clone());
    survey::examine_moved(cluster, &cluster.members());
    fence::withdraw_from_quarantined(cluster);
    lineage.insert(id.epoch, id.serial);
    let may_have_later = is_rewound || options.follow;
    let is_quarantined = |member: &Arc<Member>| cluster.quarantine(member).is_some();
    if head.dropped_newer && !may_have_later && cluster.members().iter().any(is_quarantined) {
        // Only the places tell that a directory which lacks a newer commit proves nothing by that.
        history::newest(cluster)?;
    }
    let strangers = cluster.members_where(|it| {
        !may_have_later && lineage.is_forked(cluster, it, writer) == Some(true)
    });
    // Where records of epochs may be lost, our own commits can look like those of strangers.
    if is_whole && !strangers.is_empty() {
        return Err(history::forked(cluster, &strangers));
    }
    let may_be_forked =
        !strangers.is_empty() || (layouts.is_none() && cluster.keyring().live.len() > 1);

    let writing = cluster.layout(id.layout)?;
    let stored_trailer = root.trailer(&head.data);
    let opened_at = StateId { serial: id.serial, time: stored_trailer.as_ref().map(|it| it.time) };
    let trailer = stored_trailer.unwrap_or_default();
    // Without a record of the layouts, the headers alone say which there are.
    let layouts = layouts.unwrap_or_else(|| LayoutRecord::only(&current));
    let authority =
        WriteAuthority::new(writer, mode, lineage, id.serial + 1, head.note.acknowledged);
    // A reader could never take the bookmark out again.
    let bookmark = trailer.scrub.clone().filter(|_| !options.read_only);
    let mut state = State {
        buffer: WriteBuffer::after(root.next_address),
        index,
        changes: Changes::new(root.last_scrub, bookmark),
        earlier: Earlier::new(id.serial, &trailer),
        unfinished: head.is_unfinished.then_some(id),
        ..State::empty(Layouts::new(layouts, writing.clone()), authority)
    };
    state.install_commit(head.object.clone(), &root, root.inline.len + root.journal_len);
    for link in &root.chain {
        state.index.set_in_chain(link.id, true);
    }
    chain.measure(&mut state.metadata);
    if is_rewound {
        rewind::take_back_moved_data(cluster, &mut state, id.serial);
    }
    if is_rewound && !options.read_only {
        rewind::abandon_later(cluster, &mut state, id, &opened);
        state.change_places(cluster, |_, _| {});
    }
    // A follower deletes nothing, and an object outside this state may be part of the next.
    if !options.follow {
        retention::adopt(cluster, &mut state, id, &trailer);
    }
    let mut warnings = warnings(cluster, head, &writing, may_be_forked);
    warnings.extend(locks::warnings(&opened, &cluster.keyring()));
    let position = Position::at(&head.object, &root);
    Ok(Loaded { state, chain, position, places, opened_at, warnings })
}

fn unreadable(cluster: &Cluster) -> Error {
    Error::MetadataUnreadable { notes: unlock::absence_notes(cluster) }
}

/// Also says whether the chain is whole, so that no part had to be salvaged.
fn replay_chain(
    cluster: &Cluster,
    root: &Root,
    options: &Options,
    replayed: &mut Replayed,
    upper: &mut dyn Replayer,
) -> Result<(Chain, bool), Error> {
    let mut chain = Chain::empty();
    let mut is_whole = true;
    for link in &root.chain {
        let object = replay::handle(cluster, link.id, link.stripes)?;
        // The record with its holders comes later. Till then a bad share counts as a flaw anywhere.
        object.set_holders(Slots(u64::MAX));
        match survey::with_silent_if_needed(cluster, || replay::read_link(cluster, &object, link)) {
            Ok(entries) => {
                replayed.replay(cluster, &entries, upper)?;
                replayed.links.push(object);
                chain.push_loaded(*link, entries);
            }
            Err(_) if options.may_salvage() => {
                salvage::replay_link(cluster, replayed, link, upper)?;
                is_whole = false;
            }
            Err(_) => return Err(unreadable(cluster)),
        }
    }
    Ok((chain, is_whole))
}

/// What must hold of metadata of which nothing was lost.
fn check_whole(root: &Root, index: &Index, layouts: Option<&LayoutRecord>) -> Result<(), Error> {
    if layouts.is_none() {
        return Err(Error::Malformed("the journal names another layout than its commit".into()));
    }
    if root.chain.iter().any(|link| index.get(link.id).is_none()) {
        return Err(Error::Malformed(
            "a part of the journal is not in the table of objects".into(),
        ));
    }
    Ok(())
}

fn warnings(cluster: &Cluster, head: &Head, layout: &Layout, may_be_forked: bool) -> Vec<String> {
    let mut warnings = Vec::new();
    if may_be_forked {
        warnings
            .push("with metadata lost, it cannot be checked that these nodes all hold one history");
    }
    if cluster.keyring().live.iter().any(|layout| layout.lacks_secret()) {
        warnings.push(
            "too few of the nodes that a reshape or refresh is leaving are here to give their key. \
             What has not moved cannot be read until the volume is opened with more of them",
        );
    }
    if head.dropped_newer {
        warnings.push(
            "the last commit had not reached all its nodes, as after a crash, and was dropped",
        );
    }
    if layout.is_quorum(layout.all() - cluster.node_map(layout).responsive()) {
        warnings.push(
            "the absent nodes are enough to have been written to without these, so a newer state \
             may exist on them",
        );
    }
    let mut warnings: Vec<String> = warnings.into_iter().map(String::from).collect();
    for member in cluster.members_where(|member| member.profile().is_billed) {
        warnings.extend(refusal(&member).map(|problem| format!("{}: {problem}", member.name())));
    }
    warnings
}

fn refusal(member: &Member) -> Option<NodeFault> {
    member.absence().filter(|absence| matches!(absence, NodeFault::Unreachable(_)))
}

/// Keeps only the layouts that the history vouches for. Any two nodes could make up a layout, with
/// a key and commits of their own; but their history would not know the key of the real one.
///
/// A state that was rewound to may be from before a later layout. It is believed all the same if
/// more directories have its layout than may be hostile in the other.
fn trust(
    cluster: &Cluster,
    layouts: &LayoutRecord,
    features: Features,
    is_rewound: bool,
) -> Result<(), Error> {
    let opened = cluster.keyring();
    let mut keyring = Keyring { live: Vec::new(), retired: layouts.retired_keys(), features };
    if let Some((descriptor, key)) = &layouts.leaving {
        let Some(design) = descriptor.decode() else {
            return Err(Error::Malformed("the old layout has no valid code".into()));
        };
        keyring.live.push(match opened.layout(descriptor.id) {
            Some(found) if found.key == *key => found.clone(),
            _ => Arc::new(Layout::with_key(descriptor.clone(), design, key.clone())),
        });
    }
    keyring.live.push(cluster.layout(layouts.current)?);
    // A state from before the upgrade has the lock that the headers have now.
    keyring.features.signed_locks |= keyring.live.iter().any(|layout| layout.has_signed_lock());
    let bearers = cluster.members_where(|it| it.state().inventory().has_header(layouts.current));
    for layout in &opened.live {
        let known = keyring.key(layout.id()).map(TagKey::fingerprint);
        let vouched =
            if layout.id() == layouts.current { Some(layouts.fingerprint) } else { known };
        let users = cluster.members_where(|member| {
            member.state().files().objects().any(|id| id.layout == layout.id())
        });
        let may_be_later = is_rewound && vouched.is_none() && bearers.len() > layout.design.t();
        // One without objects is what a reshape leaves that was killed before it began.
        if vouched != Some(layout.key.fingerprint()) && !users.is_empty() && !may_be_later {
            return Err(history::forked(cluster, &users));
        }
    }
    let ids = |keyring: &Keyring| keyring.live.iter().map(|layout| layout.id()).collect::<Vec<_>>();
    let is_same = ids(&keyring) == ids(&opened);
    cluster.set_keyring(keyring);
    survey::these(cluster, &cluster.members_where(|it| !is_same || it.id().is_none()), PATIENCE);
    Ok(())
}
