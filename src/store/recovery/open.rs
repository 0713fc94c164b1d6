//! Opening a volume: finding the commit to start from, and fencing off the writer before.

use super::activity::Marks;
use super::history::{self, Head};
use super::load::{self, Loaded};
use super::replay::{self, Replayed, Replayer};
use super::{follow, rewind};
use crate::node::Site;
use crate::shares::{self, Cluster, Member, PATIENCE, VolumeId, fence, survey, unlock};
use crate::store::env::{Env, Options, Rewind};
use crate::store::error::{Error, ErrorClass};
use crate::store::format::Record;
use crate::store::writer::authority::Mode;
use crate::store::writer::epoch;

const FENCE_ATTEMPTS: usize = 3;
const ATTEMPTS_BESIDE_WRITER: usize = 8;

/// Which volume the directories hold, from the headers alone. It writes nothing.
pub fn identify(env: &Env, sites: &[Site]) -> Result<VolumeId, Error> {
    let options = Options::default();
    let cluster = env.cluster(sites, &options)?;
    match unlock::read_headers(&cluster, PATIENCE) {
        Err(shares::Error::NoVolume { .. } | shares::Error::Forbidden { .. })
            if sites.len() > 1 && cluster.any_unresponsive() =>
        {
            Ok(unlock::read_headers(&cluster, options.deadline)?)
        }
        outcome => Ok(outcome?),
    }
}

/// Hands `upper` every record of the checkpoint and then of the journal.
pub fn recover(
    env: &Env,
    cluster: &Cluster,
    options: &Options,
    upper: &mut dyn Replayer,
) -> Result<Loaded, Error> {
    match recover_exactly(env, cluster, options, upper) {
        Err(cause) if options.follow => follow::open_under_writer(cluster, options, upper, cause),
        Err(cause) if options.rewind.is_none() || options.read_only => {
            try_again(env, cluster, options, upper, cause)
        }
        outcome => outcome,
    }
}

/// A refusal of a state stands only if no writer has changed the nodes under us.
fn try_again(
    env: &Env,
    cluster: &Cluster,
    options: &Options,
    upper: &mut dyn Replayer,
    mut cause: Error,
) -> Result<Loaded, Error> {
    let may_be_a_race = |it: &Error| it.may_rewind() || matches!(it, Error::NoState { .. });
    let first_marks = Marks::of(cluster);
    for _ in 0..ATTEMPTS_BESIDE_WRITER {
        if !may_be_a_race(&cause) {
            return Err(cause);
        }
        let marks = Marks::of(cluster);
        fence::release_all(cluster);
        survey::all(cluster, PATIENCE);
        if marks.passed() == 0 {
            return Err(cause);
        }
        upper.start_over();
        // Any commit tells which layouts to fence. The fence stops the writer, and then the state
        // is found as usual.
        let takes_over = !options.read_only && first_marks.show_a_writer(cluster);
        let head = match options.rewind {
            Some(wanted) => rewind::choose(cluster, wanted, options.may_salvage()),
            None if takes_over => {
                history::any_recent(cluster).map_or_else(|| history::newest(cluster), Ok)
            }
            None => history::newest(cluster),
        };
        match head.and_then(|head| start_from(head, env, cluster, options, upper)) {
            Err(error) => cause = error,
            loaded => return loaded,
        }
    }
    let is_busy = may_be_a_race(&cause) && first_marks.show_a_writer(cluster);
    Err(if is_busy { Error::WriterAtWork } else { cause })
}

fn recover_exactly(
    env: &Env,
    cluster: &Cluster,
    options: &Options,
    upper: &mut dyn Replayer,
) -> Result<Loaded, Error> {
    unlock::open_layouts(cluster)?;
    let head = match options.rewind {
        None => find_head(cluster)?,
        Some(wanted) => {
            // A state that is passed over for a slow node may be given up for good.
            cluster.set_short_deadline(false);
            survey::all(cluster, options.deadline);
            rewind::choose(cluster, wanted, options.may_salvage())?
        }
    };
    start_from(head, env, cluster, options, upper)
}

fn start_from(
    mut head: Head,
    env: &Env,
    cluster: &Cluster,
    options: &Options,
    upper: &mut dyn Replayer,
) -> Result<Loaded, Error> {
    let writer = env.runtime.random();
    let mode = match (options.read_only, options.rewind) {
        (true, _) => Mode::Stopped(Error::ReadOnly),
        (false, None) => fence_head(cluster, &mut head, writer)?,
        (false, Some(_)) => {
            if let Ok(newest) = rewind::choose(cluster, Rewind::Newest, false) {
                learn_places(cluster, &newest);
            }
            rewind::fence_above_all(cluster, &head, writer)?
        }
    };
    load::load(cluster, &head, mode, writer, options, upper)
}

/// Fences the layouts of `head`, and finds the head again: only what is listed after the fence is
/// sure to be the last word of the writer before. If that needs another fence, it starts over.
fn fence_head(cluster: &Cluster, head: &mut Head, writer: u64) -> Result<Mode, Error> {
    // Only a directory that lacks the newest commit can have been replaced.
    let lacks_head = |it: &Member| it.id().is_some() && !it.state().files().holds(head.object.id);
    if !cluster.members_where(lacks_head).is_empty() {
        learn_places(cluster, head);
    }
    for _ in 0..FENCE_ATTEMPTS {
        let layouts = head.layouts_to_fence()?;
        let acquired = epoch::acquire(cluster, writer, head.object.id.epoch.number, &layouts);
        *head = history::newest(cluster)?;
        let is_covered = head.layouts_to_fence()?.iter().all(|id| layouts.contains(id));
        match acquired {
            Ok(epoch) if epoch.number <= head.object.id.epoch.number => break,
            Ok(epoch) if is_covered => return Ok(Mode::Fenced(epoch)),
            Ok(_) => {}
            Err(error) => return Ok(Mode::Waiting(error)),
        }
    }
    Err(shares::Error::Overtaken.into())
}

/// Tells the cluster the places that `head` knows, so that no directory in quarantine gets a fence. If
/// they cannot be read, loading the state will say so.
fn learn_places(cluster: &Cluster, head: &Head) {
    let mut replayed = Replayed::default();
    let take = |record| match record {
        Record::Layouts(_) | Record::Path(..) => replayed.apply(cluster, record),
        _ => Ok(()),
    };
    if replay::for_each_record(cluster, &head.data, take).is_ok() {
        cluster.set_places(replayed.places);
        survey::examine_moved(cluster, &cluster.members());
    }
}

/// It tries twice, since a writer elsewhere may delete a commit under it, and waits the whole
/// deadline for a silent node only if the state cannot be had without it.
fn find_head(cluster: &Cluster) -> Result<Head, Error> {
    let attempt = |patience| {
        survey::all(cluster, patience);
        unlock::refuse_repeats(cluster, Member::id)?;
        history::newest(cluster)
    };
    match attempt(PATIENCE) {
        Err(error) if error.class() == ErrorClass::Unreadable => {}
        outcome => return outcome,
    }
    cluster.set_short_deadline(false);
    let outcome = attempt(if cluster.any_unresponsive() { cluster.deadline } else { PATIENCE });
    cluster.set_short_deadline(true);
    outcome
}
