//! An open log, as the layers above use it. Each call goes straight to the part that owns it.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::admin::bookmark::ScrubStart;
use super::admin::placing::{Assignment, Neighbours};
use super::admin::replace::{self, Replacement};
use super::admin::reshape::{self, Reshape};
use super::admin::{close, hold, passphrase, scrub, status, upgrade};
use super::commit::checkpoint::Source;
use super::commit::retention;
use super::edit::Edit;
use super::env::{Env, Options};
use super::error::{Error, ErrorClass};
use super::index::references::References;
use super::index::span::Span;
use super::log::Log;
use super::read::ReadHint;
use super::read::reader::{Located, Reader};
use super::reconnect::Retry;
use super::recovery::activity::Marks;
use super::recovery::follow::{self, Follower, Look, Shown, Sighting};
use super::recovery::load::Loaded;
use super::recovery::replay::Replayer;
use super::recovery::{open, rewind};
use super::report::{Findings, Progress, Space, StateId, Status};
use super::space::measure;
use super::space::reserve::Need;
use super::upkeep::context::{IdleTask, Role, Upkeep};
use super::upkeep::{admit, tasks};
use super::writer::epoch;
use super::writer::session::Writer;
use crate::base::Background;
use crate::node::Site;
use crate::shares::{Buffer, Cluster, Features, Hold, Recipients, VolumeId, survey, sweep, unlock};

pub struct Store {
    pub(super) log: Arc<Log>,
    pub(super) reader: Arc<Reader>,
    pub(super) role: Role,
    pub opened_at: StateId,
    marks_at_opening: Marks,
    /// Only a follower moves it on.
    shown: Mutex<Shown>,
    /// What the user should hear after opening, such as that an unfinished commit was dropped.
    pub warnings: Vec<String>,
}

/// A recovered log whose live data is not known yet, so that nothing may touch it.
pub struct Opened {
    env: Env,
    options: Options,
    cluster: Cluster,
    loaded: Loaded,
}

impl Opened {
    /// Recovers the volume, and hands `upper` every record of the checkpoint and then of the journal.
    pub fn recover(
        env: &Env,
        sites: &[Site],
        options: &Options,
        upper: &mut dyn Replayer,
    ) -> Result<Self, Error> {
        let cluster = env.cluster(sites, options)?;
        cluster.set_short_deadline(true);
        cluster.set_lists_only_newest(
            options.lists_later && options.rewind.is_none() && !options.follow,
        );
        let loaded = open::recover(env, &cluster, options, upper)?;
        Ok(Self { env: env.clone(), options: options.clone(), cluster, loaded })
    }

    /// `live` lists each reference to log data once; overlaps count twice. `image_bytes` is as for
    /// [`Edit::set_image_bytes`]. A volume that was opened for writing but cannot be written just
    /// now starts read-only, and says why in its status.
    pub fn start(
        self,
        live: &mut dyn Iterator<Item = Span>,
        image_bytes: u64,
        source: Arc<dyn Source>,
    ) -> Result<Arc<Store>, Error> {
        let Loaded { mut state, chain, position, places, opened_at, warnings } = self.loaded;
        let mut references = References::default();
        for span in live {
            if span.end() > state.buffer.next_address() {
                return Err(Error::Malformed(
                    "a file refers to data that was never written".into(),
                ));
            }
            references.retain(span.range());
        }
        state.index.set_references(references);
        state.metadata.image = image_bytes;
        state.changes.last_edit = self.env.runtime.now();
        let marks_at_opening = Marks::of(&self.cluster);
        let log = Arc::new(Log::new(self.env, self.options, self.cluster, state));
        if !retention::find_earlier_states(&log) {
            // Replaying has dropped objects that may yet turn out to be kept. A sweep gets the rest.
            sweep::forget_dropped(&log.cluster);
        }
        measure::measure_preamble(&log);
        measure::update_budget(&log);
        let reader = Arc::new(Reader::new(log.clone()));
        let role = if log.options.read_only {
            Role::ReadOnly(Arc::default())
        } else {
            let writer = Writer::new(log.clone(), chain);
            let begun = epoch::begin(&log, &writer.committer);
            if log.lock().authority.has_stopped() || log.options.rewind.is_some() {
                begun?;
            }
            Role::Writer(Arc::new(Upkeep::new(writer, reader.clone(), source)))
        };
        log.cluster.set_short_deadline(false);
        log.cluster.set_lists_only_newest(false);
        await_needed_nodes(&log, &role);
        let shown = Mutex::new(Shown::new(position, places));
        Ok(Arc::new(Store { log, reader, role, opened_at, marks_at_opening, shown, warnings }))
    }
}

/// Opening goes on without a slow node. But the volume is not called read-only or failed for the
/// lack of one that may yet answer.
fn await_needed_nodes(log: &Log, role: &Role) {
    let cluster = &log.cluster;
    let is_waiting = log.lock().authority.is_waiting();
    if is_waiting && survey::await_stragglers(cluster, true) {
        role.reconnect(log, Retry::All);
    }
    if cluster.members().iter().any(|member| member.absence().is_some()) {
        let is_readable = || if status::as_known(log).margin < 0 { Err(()) } else { Ok(()) };
        let _status_tells = survey::with_silent_if_needed(cluster, is_readable);
    }
}

/// Its life.
impl Store {
    pub(super) fn upkeep(&self) -> Result<&Upkeep, Error> {
        match &self.role {
            Role::Writer(upkeep) => Ok(upkeep),
            Role::ReadOnly(_) => Err(Error::ReadOnly),
        }
    }

    pub fn env(&self) -> &Env {
        &self.log.env
    }

    pub fn volume(&self) -> VolumeId {
        self.log.lock().layouts.writing().descriptor.volume
    }

    /// Whether it lacks a passphrase that a header on the nodes tells of.
    pub fn lacks_passphrase_of_nodes(&self) -> bool {
        let cluster = &self.log.cluster;
        let current = cluster.layout(self.log.lock().layouts.current());
        unlock::any_lock(cluster) && !current.is_ok_and(|layout| layout.design.passphrase)
    }

    /// Has upkeep do this when the volume is idle.
    pub fn set_idle_task(&self, idle_task: Weak<dyn IdleTask>) {
        if let Ok(upkeep) = self.upkeep() {
            *upkeep.idle_task.lock() = Some(idle_task);
        }
    }

    pub fn spawn_background(&self) -> Background {
        tasks::spawn_all(&self.log, &self.reader, &self.role)
    }

    /// Only the threads that read ahead, for a command that reads much.
    pub fn spawn_prefetchers(&self) -> Background {
        tasks::spawn_prefetchers(&self.log, &self.reader)
    }

    /// The data and records that were taken in, and that a quorum does not have yet.
    pub fn unsent_bytes(&self) -> u64 {
        self.log.lock().dirty_bytes()
    }

    /// After a panic the state in memory cannot be trusted, so nothing is committed any more.
    pub fn poison(&self) {
        self.log.stop_writing(Error::Panicked);
    }

    /// Whether writing has ended for good, so that waiting would store nothing more.
    pub fn has_stopped(&self) -> bool {
        self.log.lock().authority.has_stopped()
    }

    /// Commits, deletes what is dead, and takes no more edits. Drop the background threads first.
    pub fn close(&self) -> Result<(), Error> {
        close::close(&self.log, self.upkeep().ok())
    }

    /// What the user should hear after [`Store::close`]: which nodes lack the last state.
    pub fn closing_warnings(&self) -> Vec<String> {
        close::warnings(&self.log)
    }
}

/// Reading and changing it.
impl Store {
    /// Call under the lock that keeps `span` live. No I/O.
    pub fn locate(&self, span: Span) -> Result<Located, Error> {
        self.reader.locate(span)
    }

    /// Bytes of any content, which count towards the bound on memory.
    pub fn buffer(&self, len: usize) -> Buffer {
        self.log.cluster.buffer(len)
    }

    /// The same for a read, which may have to wait its turn.
    pub fn read_buffer(&self, len: usize) -> Buffer {
        self.log.cluster.read_buffer(len)
    }

    pub fn piece_bytes(&self) -> u64 {
        self.log.options.piece_bytes()
    }

    /// Fills `out`, which is as long as the located span. Call with no lock held.
    pub fn read(&self, located: &Located, hint: ReadHint, out: &mut [u8]) -> Result<(), Error> {
        self.reader.read(located, hint, out, &|| self.role.reconnect(&self.log, Retry::Due))
    }

    /// For a follower: moves on to the newest state that can be read.
    pub fn catch_up(&self, look: Look, upper: &mut dyn Follower) -> Result<(), Error> {
        assert!(self.log.options.read_only, "a writer's state is the newest");
        follow::catch_up(&self.log, &mut self.shown.lock(), look, upper)
    }

    pub fn sighting(&self) -> Sighting {
        self.shown.lock().sighting(&self.log.cluster)
    }

    /// Fails, without waiting, if changes are refused just now for another cause than space.
    pub fn check_writable(&self) -> Result<(), Error> {
        match self.log.lock().check_writable() {
            Err(error) if error.class() == ErrorClass::NoSpace => Ok(()),
            outcome => outcome,
        }
    }

    /// Call before every edit, holding no lock, with the bytes that it appends. Fails if changes are
    /// refused, and waits while the memory for dirty ones is full.
    pub fn make_way(&self, data_bytes: u64) -> Result<(), Error> {
        admit::make_way(self.upkeep()?, data_bytes)
    }

    /// Call before every edit, under a lock that keeps other edits out until it is made.
    pub fn has_room_for(&self, need: Need) -> bool {
        self.log.lock().has_room_for(need)
    }

    /// Call holding no lock. Wins space back, and fails if the change does not fit even then.
    pub fn make_room(&self, need: Need) -> Result<(), Error> {
        admit::make_room(self.upkeep()?, need)
    }

    /// For a change that there is room for.
    pub fn edit(&self, need: Need) -> Edit<'_> {
        Edit::begin(&self.log, need)
    }

    /// Returns when every earlier edit is acknowledged. Concurrent calls share a commit.
    pub fn sync(&self) -> Result<(), Error> {
        self.upkeep().map_or(Ok(()), |upkeep| upkeep.writer.sync())
    }

    /// Like [`Store::sync`], but it waits for no node if only upkeep has changed something.
    pub fn sync_edits(&self) -> Result<(), Error> {
        let is_stored = self.log.lock().changes.edits_committed();
        if is_stored { Ok(()) } else { self.sync() }
    }

    /// The data in a full object, which the slowest node stores in good time.
    pub fn object_bytes(&self) -> u64 {
        self.log.lock().budget.object_bytes()
    }

    /// For statfs. It never waits long for a node.
    pub fn space(&self) -> Space {
        measure::space(&self.log)
    }

    /// How many bytes would die if each of `spans` were released once.
    pub fn freed_by(&self, spans: &mut dyn Iterator<Item = Span>) -> u64 {
        let mut released = References::default();
        for span in spans {
            released.retain(span.range());
        }
        self.log.lock().index.freed_by(&released)
    }

    /// The live data of which too few nodes list a file, in address order. No share is read.
    pub fn unlisted_data(&self) -> Vec<Span> {
        rewind::unlisted_data(&self.log.cluster, &self.log.lock().index)
    }
}

/// What an administrator asks of it.
impl Store {
    /// Looks at every node again, within a short deadline.
    pub fn status(&self) -> Status {
        status::of_volume(&self.log)
    }

    /// The same without asking any node, so that it wakes no disk.
    pub fn known_status(&self) -> Status {
        status::as_known(&self.log)
    }

    /// Fails if this is a reader that a writer elsewhere has left behind. What it then misses on
    /// the nodes may only have moved. It looks at every node again.
    pub fn refuse_if_left_behind(&self) -> Result<(), Error> {
        let (options, cluster) = (&self.log.options, &self.log.cluster);
        if !options.read_only || options.follow {
            return Ok(());
        }
        survey::sample(cluster);
        if self.marks_at_opening.show_a_writer(cluster) { Err(Error::WriterAtWork) } else { Ok(()) }
    }

    /// Checks every share on every node, and causes no healing of what it finds. All that a
    /// writable volume stores of it is how far it has come.
    pub fn scrub(&self, start: ScrubStart, progress: Progress<'_>) -> Result<Findings, Error> {
        scrub::scrub(&self.log, start, progress)
    }

    /// Rewrites every bad or missing share, after making each replacement into its node.
    pub fn repair(
        &self,
        replacements: &[Replacement],
        progress: Progress<'_>,
    ) -> Result<Findings, Error> {
        scrub::repair(self.upkeep()?, replacements, progress)
    }

    /// Says which lost node each of `onto` would become, changing nothing. One that is a node
    /// already is where an earlier run left off, and stays that node.
    pub fn plan_rebuild(&self, onto: &[Site]) -> Result<Vec<Assignment>, Error> {
        replace::plan_rebuild(&self.log, onto)
    }

    /// Checks that the directory can become that node, changing nothing.
    pub fn plan_replacement(&self, replacement: &Replacement) -> Result<Assignment, Error> {
        replace::plan_replacement(&self.log, replacement)
    }

    /// Checks directories and space, changing nothing.
    pub fn check_reshape(&self, reshape: &Reshape) -> Result<Vec<Neighbours>, Error> {
        reshape::check(&self.log, reshape)
    }

    /// Switches to the new layout, with a new tag key. [`Store::migrate`] then moves the data.
    pub fn begin_reshape(&self, reshape: &Reshape) -> Result<(), Error> {
        reshape::begin(self.upkeep()?, reshape)
    }

    /// Moves all data to the current layout, then deletes the old shares and empties removed nodes.
    /// It resumes wherever an earlier run ended. The background threads do the same by themselves.
    pub fn migrate(&self, progress: Progress<'_>) -> Result<(), Error> {
        reshape::finish(self.upkeep()?, progress)
    }

    /// Turns on every feature, and rewrites the metadata with them. A node that is away gets its
    /// share of that when it returns. It can be run again.
    pub fn upgrade(&self) -> Result<(), Error> {
        upgrade::set_features(self.upkeep()?, Features::ALL)
    }

    /// Locks the volume for these recipients, and for no others. Every node must take writes.
    pub fn change_passphrase(&self, recipients: &Recipients) -> Result<(), Error> {
        passphrase::relock(self.upkeep()?, recipients, passphrase::OldKeys::End)
    }

    /// Locks the volume anew for the recipients that it has, of whom more now sign.
    pub fn sign_lock(&self, recipients: &Recipients) -> Result<(), Error> {
        passphrase::relock(self.upkeep()?, recipients, passphrase::OldKeys::Stay)
    }

    /// Stores all changes so far. From then on no file on a node is deleted, until the hold is dropped.
    pub fn hold(&self) -> Hold<'_> {
        self.upkeep().map_or_else(|_| Hold::begin(&self.log.cluster), hold::begin)
    }

    pub fn refuse_on_hold(&self) -> Result<(), Error> {
        self.log.refuse_on_hold()
    }
}
