//! Making a volume, and opening one.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::cache::Cache;
use super::commit::{ChainLink, Committer, MAX_MERGED_BYTES};
use super::format::{Entry, Journal, Layouts, Link, Root, Stamp, next_entry};
use super::history::{self, Head};
use super::references::References;
use super::space::Budget;
use super::state::{Ledger, Mode, State, handle};
use super::turn::claim_turn;
use super::{Env, Error, ErrorClass, Image, NodeId, Options, Site, Source, Span, Store, VolumeId};
use crate::code::Code;
use crate::shares::{self, Cluster, Descriptor, Keyring, Kind, Layout, LayoutId, PATIENCE, TagKey};

const CLAIM_ATTEMPTS: usize = 3;

/// A recovered log whose live data is not known yet, so that nothing may touch it.
pub struct Opened {
    env: Env,
    options: Options,
    writer: u64,
    cluster: Cluster,
    state: State,
    committer: Committer,
}

pub type Replay<'a> = &'a mut dyn FnMut(&[u8]) -> Result<(), String>;

/// The layer above a volume that is being made, which never gets as far as a checkpoint.
struct Nothing;

impl Source for Nothing {
    fn capture(&self, cut: &mut dyn FnMut()) -> Image {
        cut();
        Box::new(|_| Err(Error::Closed))
    }

    fn image_bytes(&self) -> u64 {
        0
    }
}

impl Store {
    /// Makes a volume whose journal starts with `records`. Creates missing directories; refuses ones
    /// that are in use, not empty, repeated or nested; takes back what it wrote if it fails.
    pub fn create(
        env: &Env,
        sites: &[Site],
        code: &Code,
        records: &[Vec<u8>],
    ) -> Result<VolumeId, Error> {
        if sites.len() != code.n() {
            return Err(Error::NodeCount { wanted: code.n(), actual: sites.len() });
        }
        let (options, random) = (Options::default(), || env.runtime.random());
        let cluster = env.cluster(&[], &options)?;
        let recruits = cluster.recruit(sites)?;
        let volume = VolumeId((u128::from(random()) << 64 | u128::from(random())).to_be_bytes());
        let nodes: Vec<NodeId> = sites.iter().map(|_| NodeId(random())).collect();
        let descriptor = Descriptor {
            volume,
            id: LayoutId(random()),
            generation: 0,
            nodes,
            code: code.to_bytes(),
        };
        let layout = Arc::new(Layout::create(descriptor, code.clone(), &*env.entropy)?);
        cluster.set_keyring(Keyring { live: vec![layout.clone()], ..Keyring::default() });
        cluster.install(&recruits, layout.nodes(), std::slice::from_ref(&layout))?;

        let writer = random();
        let mode = claim_turn(&cluster, writer, 0, &[layout.id()])
            .map_or_else(Mode::Waiting, Mode::Claimed);
        let layouts = Layouts {
            current: layout.id(),
            fingerprint: layout.key.fingerprint(),
            leaving: None,
            retired: Vec::new(),
        };
        let mut state = new_state(mode, Ledger::default(), layouts, layout.clone());
        state.record_layouts();
        records.iter().for_each(|record| state.journal.push_upper(record));
        let committer = Committer {
            parent: Stamp::NONE,
            chain: Vec::new(),
            parent_is_unsure: false,
            recovered_data: Vec::new(),
            unwritten: Vec::new(),
            doomed: Vec::new(),
        };
        let store = Opened { env: env.clone(), options, writer, cluster, state, committer }
            .into_store(Arc::new(Nothing));
        let outcome = store.begin_turn();
        let lacking = recruits.members.iter().find(|member| !member.state().is_claimed());
        let unusable = lacking.map(|member| shares::Error::Unusable {
            path: member.name(),
            problem: "it is full, or fails writes".into(),
        });
        unusable
            .map_or(outcome, |error| Err(error.into()))
            .inspect_err(|_| store.cluster.dismiss(&recruits))?;
        Ok(volume)
    }

    /// Which volume the directories hold, from the headers alone. It writes nothing.
    pub fn identify(env: &Env, sites: &[Site]) -> Result<VolumeId, Error> {
        let options = Options::default();
        let cluster = env.cluster(sites, &options)?;
        match cluster.read_headers(PATIENCE) {
            Err(shares::Error::NoVolume { .. }) if sites.len() > 1 && is_any_silent(&cluster) => {
                Ok(cluster.read_headers(options.deadline)?)
            }
            outcome => Ok(outcome?),
        }
    }

    /// Recovers the volume, and hands `replay` every record of the checkpoint and then of the journal.
    pub fn open(
        env: &Env,
        sites: &[Site],
        options: &Options,
        replay: Replay<'_>,
    ) -> Result<Opened, Error> {
        let cluster = env.cluster(sites, options)?;
        cluster.set_hurried(true);
        cluster.unlock()?;
        let mut head = find_head(&cluster, options.deadline)?;
        let writer = env.runtime.random();
        let mode = match options.read_only {
            true => Mode::Stopped(Error::ReadOnly),
            false => claim_head(&cluster, &mut head, writer)?,
        };
        let (state, committer) = load(&cluster, head, mode, writer, replay)?;
        Ok(Opened { env: env.clone(), options: options.clone(), writer, cluster, state, committer })
    }
}

/// Claims the layouts of `head`, and finds the head again: only what is listed after the claim is
/// sure to be the last word of the writer before. If that needs another claim, it starts over.
fn claim_head(cluster: &Cluster, head: &mut Head, writer: u64) -> Result<Mode, Error> {
    let layouts = |head: &Head| {
        let (root, _) = Root::parse(&head.data)?;
        root.check_writable().map(|()| [head.object.id.layout, root.layout])
    };
    for _ in 0..CLAIM_ATTEMPTS {
        let claimed_in = layouts(head)?;
        let claimed = claim_turn(cluster, writer, head.object.id.ballot.epoch, &claimed_in);
        *head = history::newest(cluster)?;
        let covered = layouts(head)?.iter().all(|id| claimed_in.contains(id));
        match claimed {
            Ok(ballot) if ballot.epoch <= head.object.id.ballot.epoch => break,
            Ok(ballot) if covered => return Ok(Mode::Claimed(ballot)),
            Ok(_) => {}
            Err(error) => return Ok(Mode::Waiting(error)),
        }
    }
    Err(shares::Error::Overtaken.into())
}

fn is_any_silent(cluster: &Cluster) -> bool {
    cluster.members().iter().any(|member| member.is_unresponsive())
}

/// It tries again, since a writer elsewhere may delete a commit under it, and waits the whole
/// deadline for a silent node only if the state cannot be had without it.
fn find_head(cluster: &Cluster, deadline: Duration) -> Result<Head, Error> {
    let attempt = |patience| {
        cluster.survey(&cluster.members(), patience);
        cluster.refuse_repeats(|member| member.id())?;
        history::newest(cluster)
    };
    let retry = |error: Error| {
        if error.class() != ErrorClass::Unreadable {
            return Err(error);
        }
        cluster.set_hurried(false);
        let outcome = attempt(if is_any_silent(cluster) { deadline } else { PATIENCE });
        cluster.set_hurried(true);
        outcome
    };
    attempt(PATIENCE).or_else(retry)
}

fn new_state(mode: Mode, ledger: Ledger, layouts: Layouts, layout: Arc<Layout>) -> State {
    let Ledger { table, lineage, paths, .. } = ledger;
    State {
        budget: Budget::unknown(&layout),
        mode,
        table,
        layouts,
        lineage,
        paths,
        layout,
        next_serial: 1,
        acknowledged: Stamp::NONE,
        next_address: 0,
        open: None,
        sealed: Default::default(),
        in_flight: 0,
        stalled: false,
        journal: Journal::default(),
        changes: Journal::default(),
        version: 0,
        committed_version: 0,
        commit_failed: false,
        dirty_since: None,
        last_edit: Duration::ZERO,
        checkpoint_bytes: 0,
        image_at_checkpoint: None,
        journal_bytes: 0,
        membership_version: 0,
        last_scrub: None,
        warnings: Vec::new(),
        stopping: false,
        timer_is_off: false,
    }
}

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
            Entry::Upper(record) => replay(record).map_err(Error::Malformed)?,
            Entry::ForNewerWriters => {}
        }
    }
    Ok(())
}

fn load(
    cluster: &Cluster,
    head: Head,
    mode: Mode,
    writer: u64,
    replay: Replay<'_>,
) -> Result<(State, Committer), Error> {
    let (id, (root, own_entries)) = (head.object.id, Root::parse(&head.data)?);
    let unreadable = |_| Error::MetadataUnreadable { notes: cluster.absence_notes() };
    cluster.layout(root.layout).map_err(unreadable)?;
    let (mut ledger, mut chain, mut handles) = (Ledger::default(), Vec::new(), Vec::new());
    for link in &root.chain {
        let object = handle(cluster, link.id, link.stripes)?;
        let size =
            link.stripes * cluster.layout(link.id.layout).map_err(unreadable)?.stripe_bytes();
        let mut entries = vec![0; link.len.min(size + 1) as usize];
        // The record with its holders comes later. Till then a bad share counts as a flaw anywhere.
        object.set_holders(shares::Slots(u64::MAX));
        cluster.read(&object, link.offset, &mut entries).map_err(unreadable)?;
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
    let layouts = layouts.ok_or_else(|| {
        Error::Malformed("the journal names another layout than its commit".into())
    })?;
    if root.chain.iter().any(|link| ledger.table.get(link.id).is_none()) {
        return Err(Error::Malformed(
            "a part of the journal is not in the table of objects".into(),
        ));
    }
    trust(cluster, &layouts)?;
    ledger.lineage.insert(id.ballot, id.serial);
    let strangers = history::members_where(cluster, |member| {
        ledger.lineage.is_forked(cluster, member, writer) == Some(true)
    });
    if !strangers.is_empty() {
        return Err(history::forked(cluster, &strangers));
    }

    let layout = cluster.layout(id.layout)?;
    let mut state = new_state(mode, ledger, layouts, layout.clone());
    (state.next_serial, state.acknowledged) = (id.serial + 1, head.note.acknowledged);
    (state.next_address, state.last_scrub) =
        (root.next_address.next_multiple_of(shares::BLOCK_BYTES as u64), root.last_scrub);
    state.install_commit(head.object.clone(), &root, root.inline.len + root.journal_len);
    root.chain.iter().for_each(|link| state.table.set_in_chain(link.id, true));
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
    let committer = Committer {
        parent: id.into(),
        chain,
        parent_is_unsure: true,
        recovered_data: head.data[..root.inline.len as usize].to_vec(),
        unwritten: Vec::new(),
        doomed: Vec::new(),
    };
    committer.measure(&mut state);
    Ok((state, committer))
}

/// Keeps only the layouts that the history vouches for. Any two nodes could make up a layout, with
/// a key and commits of their own; but their history would not know the key of the real one.
fn trust(cluster: &Cluster, layouts: &Layouts) -> Result<(), Error> {
    let opened = cluster.keyring();
    let mut keyring = Keyring {
        live: Vec::new(),
        retired: layouts.retired.iter().map(|old| (old.id, old.key.clone())).collect(),
    };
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
        // One without objects is what a reshape leaves that was killed before it began.
        if vouched != Some(layout.key.fingerprint()) && !users.is_empty() {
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

impl Opened {
    fn into_store(self, source: Arc<dyn Source>) -> Store {
        let Self { env, options, writer, cluster, mut state, committer } = self;
        state.last_edit = env.runtime.now();
        let store = Store {
            volume: state.layout.descriptor.volume,
            cache: Cache::new(options.memory / 4),
            state: Mutex::new(state),
            changed: Condvar::new(),
            alarm: Condvar::new(),
            committer: Mutex::new(committer),
            membership: Mutex::default(),
            upkeep: Mutex::default(),
            used: true.into(),
            env,
            options,
            writer,
            cluster,
            source,
        };
        store.reckon();
        store
    }

    /// `live` lists each reference to log data once; overlaps count twice. A volume that was opened
    /// for writing but cannot be written just now starts read-only, and says why in its status.
    pub fn start(
        mut self,
        live: &mut dyn Iterator<Item = Span>,
        source: Arc<dyn Source>,
    ) -> Result<Arc<Store>, Error> {
        let mut references = References::default();
        for span in live {
            if span.end() > self.state.next_address {
                return Err(Error::Malformed(
                    "a file refers to data that was never written".into(),
                ));
            }
            references.retain(span.range());
        }
        self.state.table.set_references(references);
        let store = self.into_store(source);
        if !store.options.read_only {
            let begun = store.begin_turn();
            if matches!(store.state.lock().mode, Mode::Stopped(_)) {
                begun?;
            }
        }
        store.cluster.set_hurried(false);
        Ok(Arc::new(store))
    }
}
