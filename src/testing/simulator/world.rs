//! The nodes, the clock and the queue of jobs, which all processes of a run share.
//!
//! Jobs run only inside `wait`, in seeded order, or inside an operation of another job on the same
//! node. A process is killed by unwinding it from a node operation. The lock is never held while
//! the product's code runs.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::dice::Dice;
use super::disk::Disk;
use super::parked::Parked;
use super::{Counts, fail};
use crate::base::lock_order;
use crate::base::runtime::{Bell, Job};
use crate::node::Profile;

/// Far more than a run needs, so that a product that spins is caught.
const MOST_WAITS: u64 = 500_000;

pub type Meanwhile = Box<dyn FnMut() + Send>;

/// What unwinds a killed process.
pub struct Killed;

/// A state of a node that destroys nothing, and lasts until it is lifted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Vanished,
    /// The disk has dropped, and left its empty mount point.
    Emptied,
    Erring,
    /// Some operations fail.
    Flaky,
    ReadOnly,
    Full,
    FailingSync,
    Slow,
    Hung,
    /// A job hangs between two of its operations, and goes on when the fault is lifted.
    HungMidway,
}

/// What is to happen at some coming node operation.
#[derive(Clone, Copy, Debug)]
pub enum Event {
    Kill,
    Fault(usize, Fault),
}

/// What decides a node's profile.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum NodeKind {
    #[default]
    Disk,
    /// One on which journal files are made.
    DiskThatOverwrites,
    /// It goes by a recent listing to see whether a fence stands.
    Store,
    /// A cloud mount, which takes few reads at once.
    Gateway,
}

impl NodeKind {
    pub fn profile(self) -> Profile {
        match self {
            Self::Disk => Profile::DISK,
            Self::DiskThatOverwrites => Profile { overwrites_in_place: true, ..Profile::DISK },
            Self::Store => Profile::SERVER,
            Self::Gateway => Profile { reads_at_once: 2, ..Profile::GATEWAY },
        }
    }
}

#[derive(Default)]
pub struct Place {
    pub disk: Disk,
    pub fault: Option<Fault>,
    pub well_since: Duration,
    /// Set if it is small enough for the volume to fill it.
    pub size: Option<u64>,
    /// A write has found no room on it during this step.
    pub has_overflowed: bool,
    /// The bytes a second that its uplink carries, if that is slow. That is no fault.
    pub uplink: Option<u64>,
    /// When the uplink will have sent what it was given.
    pub sent_at: Duration,
    pub kind: NodeKind,
    /// Its reads may be answered from the system's cache.
    pub is_cached: bool,
    /// What its journal files have held before.
    pub old_journals: Vec<Arc<Vec<u8>>>,
    /// A person has asked for it to be made a node.
    pub invited: bool,
    /// What was ever written here, by name.
    pub written: BTreeMap<String, Arc<Vec<u8>>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct QueueId {
    pub process: u64,
    pub place: usize,
    pub number: u64,
    pub width: usize,
}

struct Queued {
    queue: QueueId,
    ready_at: Duration,
    job: Job,
}

pub struct State {
    pub dice: Dice,
    pub now: Duration,
    pub places: Vec<Place>,
    /// The event, and how many operations come before it.
    pub coming: Option<(usize, Event)>,
    /// Runs now and then while a caller waits, as another thread would.
    pub meanwhile: Option<Meanwhile>,
    /// What the product is being asked to do, for the counts.
    pub activity: &'static str,
    pub counts: Counts,
    /// Of every node operation so far.
    pub digest: u64,
    pub tracing: bool,
    queue: Vec<Queued>,
    running: Vec<QueueId>,
    parked: Vec<(QueueId, Parked)>,
    /// While a process dies: how many more operations the job at hand gets done.
    last_gasp: Option<usize>,
    waits: u64,
}

#[derive(Clone)]
pub struct World(Arc<Mutex<State>>);

impl State {
    pub fn count(&mut self, what: &str) {
        self.trace(format_args!("* {what}"));
        match self.counts.get_mut(what) {
            Some(count) => *count += 1,
            None => drop(self.counts.insert(what.into(), 1)),
        }
    }

    pub fn trace(&self, line: std::fmt::Arguments<'_>) {
        if self.tracing {
            println!("{:9.3} {line}", self.now.as_secs_f64());
        }
    }

    pub fn set_fault(&mut self, place: usize, fault: Fault) {
        self.trace(format_args!("node {place}:"));
        self.count(&format!("fault: {fault:?}"));
        self.places[place].fault = Some(fault);
    }

    pub fn submit(&mut self, queue: QueueId, job: Job) {
        let slow = self.places[queue.place].fault == Some(Fault::Slow);
        let delay = if slow { self.dice.pick(&[30, 300, 2000, 4000, 7000]) } else { 0 };
        self.queue.push(Queued { queue, ready_at: self.now + Duration::from_millis(delay), job });
    }

    fn take_ready(&mut self, place: Option<usize>) -> Option<Queued> {
        let is_ready = |index: &usize| {
            let Queued { queue, ready_at, .. } = &self.queue[*index];
            let earlier = self.queue[..*index].iter().map(|queued| &queued.queue);
            let ahead = earlier.chain(&self.running).chain(self.parked.iter().map(|(it, _)| it));
            place.is_none_or(|place| place == queue.place)
                && *ready_at <= self.now
                && self.places[queue.place].fault != Some(Fault::Hung)
                && ahead.filter(|other| *other == queue).count() < queue.width
        };
        let ready: Vec<usize> = (0..self.queue.len()).filter(is_ready).collect();
        self.dice.pick_from(ready).map(|index| self.queue.remove(index))
    }
}

impl World {
    pub fn new(seed: u64, tracing: bool) -> Self {
        Self(Arc::new(Mutex::new(State {
            dice: Dice::new(seed),
            now: Duration::ZERO,
            places: Vec::new(),
            coming: None,
            meanwhile: None,
            activity: "init",
            counts: Counts::new(),
            digest: 0,
            tracing,
            queue: Vec::new(),
            running: Vec::new(),
            parked: Vec::new(),
            last_gasp: None,
            waits: 0,
        })))
    }

    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock()
    }

    pub fn count(&self, what: &str) {
        self.lock().count(what);
    }

    /// Runs a job that is ready, on this node or on any, and says whether there was one.
    fn run_one(&self, place: Option<usize>) -> bool {
        let mut state = self.lock();
        let is_freed = |(queue, parked): &(QueueId, Parked)| {
            let fault = state.places[queue.place].fault;
            parked.until <= state.now && !matches!(fault, Some(Fault::Hung | Fault::HungMidway))
        };
        if let Some(index) = state.parked.iter().position(is_freed).filter(|_| place.is_none()) {
            let (queue, parked) = state.parked.remove(index);
            if parked.until.is_zero() {
                state.count("a hung job goes on");
            }
            drop(state);
            let parked = parked.resume();
            self.lock().parked.extend(parked.map(|parked| (queue, parked)));
            return true;
        }
        let Some(Queued { queue, job, .. }) = state.take_ready(place) else { return false };
        state.now += Duration::from_micros(10);
        let hangs = state.places[queue.place].fault == Some(Fault::HungMidway);
        let may_upload = state.places[queue.place].uplink.is_some() && queue.width > 1;
        if (hangs || may_upload) && state.last_gasp.is_none() {
            let operations = hangs.then(|| state.dice.below(6));
            drop(state);
            let parked = Parked::start(job, operations);
            self.lock().parked.extend(parked.map(|parked| (queue, parked)));
            return true;
        }
        state.running.push(queue);
        drop(state);
        job();
        self.lock().running.pop();
        true
    }

    pub fn wait(&self, bell: &Bell, until: Duration) -> bool {
        loop {
            let mut state = self.lock();
            state.waits += 1;
            if state.waits > MOST_WAITS {
                fail!("the product waits for ever");
            }
            let hasty = state.dice.one_in(2);
            let interleave = state.dice.one_in(8);
            let meanwhile = state.meanwhile.take_if(|_| interleave);
            drop(state);
            if let Some(mut meanwhile) = meanwhile {
                lock_order::as_another_thread(&mut meanwhile);
                self.lock().meanwhile = Some(meanwhile);
            }
            if hasty && bell.listen(Duration::ZERO) {
                return true;
            }
            if self.run_one(None) {
                continue;
            }
            let mut state = self.lock();
            let has_rung = bell.listen(Duration::ZERO);
            if has_rung || state.now >= until {
                return has_rung;
            }
            let sleepers = state.parked.iter().map(|(_, parked)| parked.until);
            let times = state.queue.iter().map(|it| it.ready_at).chain(sleepers);
            state.now = times.filter(|at| *at > state.now).fold(until, Duration::min);
        }
    }

    /// Takes the time that a node's uplink needs for so many bytes. Uploads take turns on it.
    pub fn send(&self, place: usize, bytes: usize) {
        const PIECE_BYTES: usize = 4096;
        for _ in 0..bytes.div_ceil(PIECE_BYTES) {
            let mut state = self.lock();
            let now = state.now;
            let place = &mut state.places[place];
            let Some(rate) = place.uplink else { return };
            let sent_at =
                place.sent_at.max(now) + Duration::from_secs(1) * PIECE_BYTES as u32 / rate as u32;
            place.sent_at = sent_at;
            drop(state);
            Parked::sleep(sent_at);
        }
    }

    pub fn pass(&self, time: Duration) {
        let until = self.lock().now + time;
        self.wait(&Bell::default(), until);
    }

    /// Comes before each node operation: the moment at which anything may happen.
    pub fn operate(&self, place: usize, operation: &str, path: &str) -> MutexGuard<'_, State> {
        let on_own_thread = Parked::reach_operation();
        let mut state = self.lock();
        if let Some(left) = &mut state.last_gasp {
            *left = left.checked_sub(1).unwrap_or_else(|| resume_unwind(Box::new(Killed)));
        } else if !on_own_thread {
            match &mut state.coming {
                Some((0, Event::Kill)) => {
                    drop(state);
                    self.die();
                }
                &mut Some((0, Event::Fault(place, fault))) => {
                    state.coming = None;
                    state.set_fault(place, fault);
                }
                Some((left, _)) => *left -= 1,
                None => {}
            }
            if state.running.len() < 3 && !state.queue.is_empty() && state.dice.one_in(6) {
                MutexGuard::unlocked(&mut state, || self.run_one(Some(place)));
            }
        }
        let bytes = operation.bytes().chain(path.bytes());
        let seen = bytes.fold(place as u64, |seen, byte| seen.wrapping_mul(131) ^ u64::from(byte));
        let seen = seen ^ state.dice.number();
        state.digest = state.digest.rotate_left(7) ^ seen;
        state.trace(format_args!("    {place} {operation} {path}"));
        state
    }

    /// The other threads of a process get a little further before they die too.
    fn die(&self) -> ! {
        loop {
            let mut state = self.lock();
            let Some(Queued { queue, job, .. }) = state.take_ready(None) else { break };
            state.last_gasp = Some(state.dice.below(6));
            state.running.push(queue);
            drop(state);
            survive(job);
        }
        let mut state = self.lock();
        let activity = state.activity;
        state.count(&format!("killed in: {activity}"));
        state.coming = None;
        state.last_gasp = None;
        state.running.clear();
        drop(state);
        resume_unwind(Box::new(Killed))
    }

    /// Forgets the jobs of a process that is gone, or those of all.
    pub fn reap(&self, process: Option<u64>) {
        let is_gone = |queue: QueueId| process.is_none_or(|process| queue.process == process);
        let mut state = self.lock();
        let queued: Vec<_> = state.queue.extract_if(.., |queued| is_gone(queued.queue)).collect();
        let parked: Vec<_> = state.parked.extract_if(.., |(queue, _)| is_gone(*queue)).collect();
        drop(state);
        drop((queued, parked));
    }
}

/// `None` if the process was killed.
pub fn survive<T>(work: impl FnOnce() -> T) -> Option<T> {
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(result) => Some(result),
        Err(cause) if cause.is::<Killed>() => None,
        Err(cause) => resume_unwind(cause),
    }
}
