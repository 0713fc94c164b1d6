//! Reading an object: fetch the planned shares, and plan again around bad, missing and late ones.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::fetch::{Fetch, Fetched, Trouble};
use super::plan::{Plan, Request, Want};
use super::tag::ObjectKey;
use super::write::turn;
use super::{BLOCK_BYTES, Cluster, Error, Layout, Member, Object, Roster, Slots};
use crate::node::{Inbox, Work};

/// A read is hedged after this, or after a few times what the nodes usually take if that is more.
const LEAST_HEDGE: Duration = Duration::from_millis(40);
/// A node that was late is avoided for this many times the hedging delay.
const AVOIDANCE: u32 = 10;

/// A node that keeps answering other reads gets this many deadlines for one.
const BUSY_DEADLINES: u32 = 10;

/// Warm nodes are read in pieces of about this many shares, which the processor's cache holds from
/// their fetching through their tags to their decoding.
const WARM_SHARES: usize = 64;
const FULL_WARMTH: u32 = 256;

/// Takes a stripe's number, its plan and the shares that the plan asks for.
pub(super) type Combine<'a> = &'a mut dyn FnMut(u64, &Plan, &[&[u8]]);

#[derive(Default)]
struct Stripe {
    plan: Option<Arc<Plan>>,
    asked: Slots,
    have: Slots,
    bad: Slots,
    settled: bool,
}

struct Gathering<'a> {
    cluster: &'a Cluster,
    layout: &'a Layout,
    object: &'a Object,
    roster: Roster,
    key: Arc<ObjectKey>,
    first: u64,
    start: usize,
    stripes: Vec<Stripe>,
    usable: Slots,
    avoided: Slots,
    /// Slots whose answer is overdue; a subset of `avoided`.
    late: Slots,
    hedge: Duration,
    fetched: Vec<Vec<Fetched>>,
    /// Slot, first stripe and the time of asking.
    pending: Vec<(usize, u64, Duration)>,
    inbox: Inbox<Option<Fetched>>,
    undecodable: Vec<u64>,
}

impl Cluster {
    /// Fills `out` with the object's data from `offset` on.
    pub fn read(&self, object: &Object, offset: u64, out: &mut [u8]) -> Result<(), Error> {
        let holes = self.read_what_is_left(object, offset, out)?;
        if holes.is_empty() { Ok(()) } else { Err(Error::Undecodable) }
    }

    /// Like [`Cluster::read`], but goes on past stripes that cannot be decoded, and returns the
    /// ranges of the object that they cover. `out` holds nothing of meaning there.
    pub fn read_what_is_left(
        &self,
        object: &Object,
        offset: u64,
        out: &mut [u8],
    ) -> Result<Vec<Range<u64>>, Error> {
        let layout = self.layout(object.id.layout)?;
        let (stripe_bytes, block_bytes) = (layout.stripe_bytes(), BLOCK_BYTES as u64);
        let end = offset
            .checked_add(out.len() as u64)
            .filter(|end| *end <= object.stripes * stripe_bytes)
            .ok_or(Error::Undecodable)?;
        if out.is_empty() {
            return Ok(Vec::new());
        }
        // The whole blocks of a stripe that the read touches.
        let extent = |stripe: u64| {
            let base = stripe * stripe_bytes;
            (offset / block_bytes * block_bytes).max(base)
                ..end.next_multiple_of(block_bytes).min(base + stripe_bytes)
        };
        let want = |stripe| {
            let blocks = |position| ((position - stripe * stripe_bytes) / block_bytes) as usize;
            Want::Blocks { first: blocks(extent(stripe).start), end: blocks(extent(stripe).end) }
        };
        let mut decode = |stripe, plan: &Plan, shares: &[&[u8]]| {
            let apply = |target: &mut [u8]| {
                plan.kernel.apply(shares, &mut target.chunks_mut(BLOCK_BYTES).collect::<Vec<_>>())
            };
            let blocks = extent(stripe);
            let (from, to) = (blocks.start.max(offset), blocks.end.min(end));
            let target = &mut out[(from - offset) as usize..(to - offset) as usize];
            if blocks == (from..to) {
                return apply(target);
            }
            let mut whole = vec![0; (blocks.end - blocks.start) as usize];
            apply(&mut whole);
            target.copy_from_slice(&whole[(from - blocks.start) as usize..][..target.len()]);
        };
        let lost = self.gather(
            &layout,
            object,
            offset / stripe_bytes..end.div_ceil(stripe_bytes),
            &want,
            &mut decode,
        );
        Ok(lost
            .into_iter()
            .map(|stripe| stripe * stripe_bytes..(stripe + 1) * stripe_bytes)
            .collect())
    }

    /// Calls `combine` for each stripe whose wants can be met, and returns the others in order.
    pub(super) fn gather(
        &self,
        layout: &Layout,
        object: &Object,
        stripes: Range<u64>,
        want: &dyn Fn(u64) -> Want,
        combine: Combine<'_>,
    ) -> Vec<u64> {
        let key = Arc::new(layout.key.for_object(layout.descriptor.volume, object.id));
        let mut undecodable = Vec::new();
        let piece = WARM_SHARES.div_ceil(layout.code.k_d() + layout.code.k_s()) as u64;
        for mut batch in batches(layout, stripes) {
            let start = layout.planner.next_start(layout.code.n(), batch.end - batch.start);
            while !batch.is_empty() {
                let end =
                    if self.is_warm() { batch.end.min(batch.start + piece) } else { batch.end };
                let mut gather = |roster, stripes| {
                    let mut gathering =
                        Gathering::new(self, layout, roster, object, key.clone(), stripes, start);
                    while gathering.advance(want, combine) {}
                    gathering.undecodable
                };
                let roster = || self.roster(layout).for_reading(object.id);
                for stripe in gather(roster(), batch.start..end) {
                    match roster().alternative(object.id) {
                        Some(other) => undecodable.extend(gather(other, stripe..stripe + 1)),
                        None => undecodable.push(stripe),
                    }
                }
                batch.start = end;
            }
        }
        undecodable.sort_unstable();
        undecodable
    }

    /// Whether shares have lately come from the system's cache. Reading ahead then hides no wait.
    pub fn is_warm(&self) -> bool {
        self.warmth.load(Ordering::Relaxed) > FULL_WARMTH / 8
    }

    fn note_fetch(&self, cached: bool) {
        // Threads may overwrite each other's counts, which a guess can bear.
        let warmth = self.warmth.load(Ordering::Relaxed);
        let warmth = if cached { FULL_WARMTH.min(warmth + 1) } else { warmth.saturating_sub(12) };
        self.warmth.store(warmth, Ordering::Relaxed);
    }
}

pub(super) fn batches(layout: &Layout, stripes: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let (step, end) = (layout.batch_stripes(), stripes.end);
    stripes.step_by(step as usize).map(move |first| first..end.min(first + step))
}

impl<'a> Gathering<'a> {
    fn new(
        cluster: &'a Cluster,
        layout: &'a Layout,
        roster: Roster,
        object: &'a Object,
        key: Arc<ObjectKey>,
        stripes: Range<u64>,
        start: usize,
    ) -> Self {
        let now = cluster.runtime.now();
        let hedge = LEAST_HEDGE.max(4 * roster.usual_latency());
        let (mut usable, mut avoided) = (Slots::NONE, object.flawed_in(&stripes));
        for (slot, member) in roster.iter() {
            let stalled = member.node.stalled_for(Work::Read).unwrap_or_default();
            let unresponsive = member.is_unresponsive();
            let state = member.state();
            if state.holds(object.id) && stalled < cluster.deadline {
                usable.insert(slot);
            }
            if stalled > hedge || state.slow_until > now || unresponsive {
                avoided.insert(slot);
            }
        }
        Self {
            start,
            first: stripes.start,
            stripes: stripes.map(|_| Stripe::default()).collect(),
            fetched: (0..layout.code.n()).map(|_| Vec::new()).collect(),
            late: Slots::NONE,
            pending: Vec::new(),
            inbox: Inbox::default(),
            undecodable: Vec::new(),
            cluster,
            layout,
            object,
            roster,
            key,
            usable,
            avoided,
            hedge,
        }
    }

    /// Settles the stripes that it can, then asks for or awaits more. False when all are settled.
    fn advance(&mut self, want: &dyn Fn(u64) -> Want, combine: Combine<'_>) -> bool {
        let mut asks: Vec<(usize, Range<u64>)> = Vec::new();
        let mut open_ask = [usize::MAX; 64];
        for index in 0..self.stripes.len() {
            let number = self.first + index as u64;
            if self.stripes[index].settled {
                continue;
            }
            let plan = self.plan(index, want(number));
            let stripe = &mut self.stripes[index];
            let Some(plan) = plan else {
                stripe.settled = true;
                self.undecodable.push(number);
                continue;
            };
            if (plan.slots - stripe.have).is_empty() {
                let share = |slot: &usize| {
                    self.fetched[*slot].iter().find_map(|fetched| fetched.share(number))
                };
                combine(number, &plan, &plan.inputs.iter().filter_map(share).collect::<Vec<_>>());
                stripe.settled = true;
            }
            for slot in (plan.slots - stripe.asked).iter() {
                match asks.get_mut(open_ask[slot]).filter(|(_, run)| run.end == number) {
                    Some((_, run)) => run.end += 1,
                    None => {
                        open_ask[slot] = asks.len();
                        asks.push((slot, number..number + 1));
                    }
                }
            }
            stripe.asked = stripe.asked | plan.slots;
        }
        if self.stripes.iter().all(|stripe| stripe.settled) {
            return false;
        }
        if asks.is_empty() {
            self.wait();
        }
        asks.into_iter().for_each(|(slot, stripes)| self.ask(slot, stripes));
        true
    }

    /// The stripe's plan so far, unless a share that it still lacks is bad or late.
    fn plan(&mut self, index: usize, want: Want) -> Option<Arc<Plan>> {
        let stripe = &mut self.stripes[index];
        let usable = (self.usable - stripe.bad) | stripe.have;
        let sound = |plan: &Arc<Plan>| (plan.slots - stripe.have - (usable - self.late)).is_empty();
        if !stripe.plan.as_ref().is_some_and(sound) {
            let turn = turn(self.layout, self.object.id, self.first + index as u64);
            let avoided = (self.avoided - stripe.have) & usable;
            let request = Request {
                want,
                turn,
                start: self.start,
                usable,
                preferred: stripe.asked & usable,
                avoided,
            };
            stripe.plan = self.layout.planner.plan(&self.layout.code, request);
        }
        stripe.plan.clone()
    }

    fn ask(&mut self, slot: usize, stripes: Range<u64>) {
        let Some(member) = self.roster.get(slot).cloned() else { return self.usable.remove(slot) };
        let first = stripes.start;
        let fetch = Fetch {
            id: self.object.id,
            key: self.key.clone(),
            slot,
            stripes,
            pool: self.cluster.pool.clone(),
        };
        let cached = fetch.run_without_waiting(&member);
        self.cluster.note_fetch(cached.is_some());
        if let Some(fetched) = cached {
            return self.take(fetched);
        }
        self.pending.push((slot, first, self.cluster.runtime.now()));
        let (reply, watch) = (self.inbox.reply(), self.inbox.reply());
        let job = move |member: &Member| watch.is_wanted().then(|| fetch.run(member));
        member.submit(Work::Read, job, move |fetched| reply.send(fetched));
    }

    fn wait(&mut self) {
        let (runtime, deadline) = (&*self.cluster.runtime, self.cluster.deadline);
        let due = |(slot, _, asked): &(usize, u64, Duration)| {
            *asked + if self.late.contains(*slot) { deadline } else { self.hedge }
        };
        let until = self.pending.iter().map(due).min().unwrap_or_default();
        // Past its deadline, a node that still makes progress is looked at again now and then.
        let until = if until > runtime.now() { until } else { runtime.now() + LEAST_HEDGE };
        for fetched in self.inbox.collect(runtime, until).into_iter().flatten() {
            self.pending.retain(|(slot, first, _)| {
                (*slot, *first) != (fetched.slot, fetched.stripes.start)
            });
            self.take(fetched);
        }
        let now = runtime.now();
        for (slot, _, asked) in self.pending.clone() {
            let Some(member) = self.roster.get(slot).filter(|_| now >= asked + self.hedge) else {
                continue;
            };
            self.late.insert(slot);
            self.avoided.insert(slot);
            member.state().slow_until = now + AVOIDANCE * self.hedge;
            let is_silent = member.node.stalled_for(Work::Read).is_none_or(|time| time >= deadline);
            if now >= asked + deadline * if is_silent { 1 } else { BUSY_DEADLINES } {
                member.node.count_errors(1);
                member.state().suspect = true;
                self.cluster.attention.ring();
                self.usable.remove(slot);
                self.pending.retain(|(other, ..)| *other != slot);
            }
        }
    }

    fn take(&mut self, fetched: Fetched) {
        let slot = fetched.slot;
        // With nothing right in it, the directory may be another node by now.
        let all_wrong = fetched.lacking().eq(fetched.stripes.clone());
        let is_news = || !self.object.flawed_in(&fetched.stripes).contains(slot);
        if let Some(member) = self.roster.get(slot).filter(|_| all_wrong && is_news()) {
            member.state().suspect = true;
        }
        for number in fetched.stripes.clone() {
            let stripe = &mut self.stripes[(number - self.first) as usize];
            if fetched.share(number).is_some() {
                stripe.have.insert(slot);
                continue;
            }
            stripe.bad.insert(slot);
            // A file that was never synced here is expected to be torn, and is mended anyway.
            let is_there = !matches!(fetched.trouble, Some(Trouble::NoFile | Trouble::NoNode));
            if is_there && self.object.holders().contains(slot) {
                self.object.add_flaw(slot, number, true);
            }
        }
        if fetched.worn {
            self.object.add_wear(Slots::one(slot), true);
        }
        if fetched.worn || !fetched.is_complete() {
            self.cluster.attention.ring();
        }
        self.fetched[slot].push(fetched);
    }
}
