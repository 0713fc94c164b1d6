//! Opening a volume: finding its newest commit, and claiming it.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::cache::Cache;
use super::commit::Committer;
use super::format::Root;
use super::history::{self, Head};
use super::load::{Replay, load};
use super::references::References;
use super::state::{Mode, State};
use super::turn::claim_turn;
use super::{Env, Error, ErrorClass, Options, Site, Source, Span, Store, VolumeId, rewind};
use crate::shares::{self, Cluster, PATIENCE};

const CLAIM_ATTEMPTS: usize = 3;

/// A recovered log whose live data is not known yet, so that nothing may touch it.
pub struct Opened {
    pub(super) env: Env,
    pub(super) options: Options,
    pub(super) writer: u64,
    pub(super) cluster: Cluster,
    pub(super) state: State,
    pub(super) committer: Committer,
}

impl Store {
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
        let mut head = match options.rewind {
            None => find_head(&cluster, options.deadline)?,
            Some(wanted) => {
                // A state that is passed over for a slow node may be given up for good.
                cluster.set_hurried(false);
                cluster.survey(&cluster.members(), options.deadline);
                rewind::choose(&cluster, wanted, options.may_salvage())?
            }
        };
        let writer = env.runtime.random();
        let mode = match (options.read_only, options.rewind) {
            (true, _) => Mode::Stopped(Error::ReadOnly),
            (false, None) => claim_head(&cluster, &mut head, writer)?,
            (false, Some(_)) => rewind::claim(&cluster, &head, writer)?,
        };
        let (state, committer) = load(&cluster, head, mode, writer, options, replay)?;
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

impl Opened {
    pub(super) fn into_store(self, source: Arc<dyn Source>) -> Store {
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
            if matches!(store.state.lock().mode, Mode::Stopped(_)) || store.options.rewind.is_some()
            {
                begun?;
            }
        }
        store.cluster.set_hurried(false);
        Ok(Arc::new(store))
    }
}
