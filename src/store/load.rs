//! Rebuilding the log's state from the newest commit and its chain.

use std::sync::Arc;

use super::commit::{ChainLink, Committer, MAX_MERGED_BYTES};
use super::earlier::Earlier;
use super::format::{Entry, Layouts, Link, Root, next_entry};
use super::history::{self, Head};
use super::salvage::{self, Damage};
use super::state::{Ledger, Mode, State, handle};
use super::{Error, Options, StateId, retention, rewind};
use crate::shares::{self, Cluster, Features, Keyring, Kind, Layout, Object, PATIENCE, TagKey};

/// The layer above, while its records are read back.
pub trait Replayer {
    fn record(&mut self, record: &[u8]) -> Result<(), String>;
    /// Whether these bytes could be a record. It is asked in the search for one after a gap.
    fn is_record(&self, bytes: &[u8]) -> bool;
    /// Is called only with `Options::salvage`.
    fn damage(&mut self, damage: Damage<'_>);
}

/// For a replay that is after the log's own records alone.
pub(super) struct SkipRecords;

impl Replayer for SkipRecords {
    fn record(&mut self, _: &[u8]) -> Result<(), String> {
        Ok(())
    }

    fn is_record(&self, _: &[u8]) -> bool {
        true
    }

    fn damage(&mut self, _: Damage<'_>) {}
}

pub type Replay<'a> = &'a mut dyn Replayer;

/// Replays journal entries: ours into `ledger`, and the others through `replay`.
pub(super) fn replay_entries(
    cluster: &Cluster,
    ledger: &mut Ledger,
    mut entries: &[u8],
    replay: Replay<'_>,
) -> Result<(), Error> {
    while !entries.is_empty() {
        match next_entry(&mut entries)? {
            Entry::Log(record) => ledger.apply(cluster, record)?,
            Entry::Upper(record) => replay.record(record).map_err(Error::Malformed)?,
            Entry::ForNewerWriters => {}
        }
    }
    Ok(())
}

pub(super) fn load(
    cluster: &Cluster,
    head: Head,
    mode: Mode,
    writer: u64,
    options: &Options,
    replay: Replay<'_>,
) -> Result<(State, Committer), Error> {
    let (id, (root, own_entries)) = (head.object.id, Root::parse(&head.data)?);
    let unreadable = |_| Error::MetadataUnreadable { notes: cluster.absence_notes() };
    cluster.layout(root.layout).map_err(unreadable)?;
    let (mut ledger, mut chain, mut handles) = (Ledger::default(), Vec::new(), Vec::new());
    let mut is_whole = true;
    for link in &root.chain {
        let object = handle(cluster, link.id, link.stripes)?;
        // The record with its holders comes later. Till then a bad share counts as a flaw anywhere.
        object.set_holders(shares::Slots(u64::MAX));
        let entries = match read_link(cluster, &object, link) {
            Err(_) if options.may_salvage() => {
                salvage::replay_link(cluster, &mut ledger, link, replay)?;
                is_whole = false;
                continue;
            }
            entries => entries.map_err(unreadable)?,
        };
        replay_entries(cluster, &mut ledger, &entries, replay)?;
        let mergeable = link.id.kind == Kind::Commit && entries.len() < MAX_MERGED_BYTES / 2;
        chain.push(ChainLink { link: *link, entries: mergeable.then_some(entries) });
        handles.push(object);
    }
    replay_entries(cluster, &mut ledger, own_entries, replay)?;
    let link =
        Link { id, stripes: head.object.stripes, offset: root.inline.len, len: root.journal_len };
    chain.push(ChainLink { link, entries: Some(own_entries.to_vec()) });

    let layouts = ledger.layouts.take().filter(|layouts| layouts.current == root.layout);
    let has_layouts = layouts.is_some();
    let layouts = match layouts {
        Some(layouts) => layouts,
        None if !is_whole => salvage::assume_layouts(cluster, root.layout)?,
        None => {
            return Err(Error::Malformed(
                "the journal names another layout than its commit".into(),
            ));
        }
    };
    if is_whole && root.chain.iter().any(|link| ledger.table.get(link.id).is_none()) {
        return Err(Error::Malformed(
            "a part of the journal is not in the table of objects".into(),
        ));
    }
    let (opened, is_rewound) = (cluster.keyring(), options.rewind.is_some());
    if has_layouts {
        trust(cluster, &layouts, root.features()?, is_rewound)?;
    }
    ledger.hand_over_places(cluster);
    cluster.withdraw_from_doubted();
    ledger.lineage.insert(id.ballot, id.serial);
    let strangers = history::members_where(cluster, |member| {
        !is_rewound && ledger.lineage.is_forked(cluster, member, writer) == Some(true)
    });
    // Where records of turns may be lost, our own commits can look like those of strangers.
    if is_whole && !strangers.is_empty() {
        return Err(history::forked(cluster, &strangers));
    }

    let layout = cluster.layout(id.layout)?;
    let mut state = State::new(mode, ledger, layouts, layout.clone());
    (state.next_serial, state.acknowledged) = (id.serial + 1, head.note.acknowledged);
    (state.next_address, state.last_scrub) =
        (root.next_address.next_multiple_of(shares::BLOCK_BYTES as u64), root.last_scrub);
    state.install_commit(head.object.clone(), &root, root.inline.len + root.journal_len);
    root.chain.iter().for_each(|link| state.table.set_in_chain(link.id, true));
    if !strangers.is_empty() || (!has_layouts && cluster.keyring().live.len() > 1) {
        state.warnings.push(
            "with metadata lost, it cannot be checked that these nodes all hold one history".into(),
        );
    }
    let trailer = root.trailer(&head.data);
    state.opened_at = StateId { serial: id.serial, time: trailer.as_ref().map(|it| it.time) };
    let trailer = trailer.unwrap_or_default();
    state.earlier = Earlier::new(id.serial, &trailer);
    if is_rewound {
        rewind::take_back_moved_data(cluster, &mut state);
    }
    if is_rewound && !options.read_only {
        rewind::abandon_later(cluster, &mut state, id, &opened);
    }
    retention::adopt(cluster, &mut state, &trailer);
    if head.dropped_newer {
        state.warnings.push(
            "the last commit had not reached all its nodes, as after a crash, and was dropped"
                .into(),
        );
    }
    if layout.is_quorum(layout.all() - cluster.roster(&layout).responsive()) {
        state.warnings.push(
            "the absent nodes are enough to have been written to without these, so a \
         newer state may exist on them"
                .into(),
        );
    }
    let data = head.data[..root.inline.len as usize].to_vec();
    let committer = Committer::new(id.into(), chain, Some(data));
    committer.measure(&mut state);
    Ok((state, committer))
}

pub(super) fn read_link(
    cluster: &Cluster,
    object: &Object,
    link: &Link,
) -> Result<Vec<u8>, shares::Error> {
    let size = link.stripes * cluster.layout(link.id.layout)?.stripe_bytes();
    let mut entries = vec![0; link.len.min(size + 1) as usize];
    cluster.read(object, link.offset, &mut entries)?;
    Ok(entries)
}

/// Keeps only the layouts that the history vouches for. Any two nodes could make up a layout, with
/// a key and commits of their own; but their history would not know the key of the real one.
///
/// A state that was rewound to may be from before a later layout. It is believed all the same if
/// more directories have its layout than may be hostile in the other.
fn trust(
    cluster: &Cluster,
    layouts: &Layouts,
    features: Features,
    is_rewound: bool,
) -> Result<(), Error> {
    let opened = cluster.keyring();
    let mut keyring = Keyring {
        live: Vec::new(),
        retired: layouts.retired.iter().map(|old| (old.id, old.key.clone())).collect(),
        features,
    };
    let bearers = history::members_where(cluster, |it| it.state().has_header(layouts.current));
    if let Some((descriptor, key)) = &layouts.leaving {
        let code = descriptor
            .decode()
            .ok_or_else(|| Error::Malformed("the old layout has no valid code".into()))?;
        let found = opened.layout(descriptor.id).filter(|layout| layout.key == *key).cloned();
        keyring.live.push(
            found.unwrap_or_else(|| {
                Arc::new(Layout::with_key(descriptor.clone(), code, key.clone()))
            }),
        );
    }
    keyring.live.push(cluster.layout(layouts.current)?);
    for layout in &opened.live {
        let known = keyring.key(layout.id()).map(TagKey::fingerprint);
        let vouched =
            if layout.id() == layouts.current { Some(layouts.fingerprint) } else { known };
        let users = history::members_where(cluster, |member| {
            member.state().objects().any(|id| id.layout == layout.id())
        });
        let may_be_later = is_rewound && vouched.is_none() && bearers.len() > layout.code.t();
        // One without objects is what a reshape leaves that was killed before it began.
        if vouched != Some(layout.key.fingerprint()) && !users.is_empty() && !may_be_later {
            return Err(history::forked(cluster, &users));
        }
    }
    let ids = |keyring: &Keyring| keyring.live.iter().map(|layout| layout.id()).collect::<Vec<_>>();
    let same = ids(&keyring) == ids(&opened);
    cluster.set_keyring(keyring);
    cluster.survey(
        &history::members_where(cluster, |member| !same || member.id().is_none()),
        PATIENCE,
    );
    Ok(cluster.refuse_repeats(|member| member.id())?)
}
