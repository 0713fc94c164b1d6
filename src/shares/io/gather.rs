//! Gathering the shares of some stripes: fetch the planned shares, and plan again around bad, missing and late ones.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::fetch::{Fetch, Fetched, Trouble};
use crate::base::runtime::Inbox;
use crate::node::{Attempt, Work};
use crate::shares::cluster::Cluster;
use crate::shares::format::constants::RECORD_BYTES;
use crate::shares::format::ids::Slots;
use crate::shares::format::layout::Layout;
use crate::shares::format::plan::{Plan, Request, Want};
use crate::shares::format::tag::ObjectKey;
use crate::shares::membership::health::Event;
use crate::shares::membership::member::Member;
use crate::shares::membership::node_map::NodeMap;
use crate::shares::object::Object;

/// A read is hedged after this, or after a few times what its size usually takes if that is more.
const LEAST_HEDGE: Duration = Duration::from_millis(40);
/// A backend tells of its progress at least once in so many bytes.
const PROGRESS_BYTES: u64 = 256 << 10;
/// A read of so much is likely to be followed by the next part.
const RUN_BYTES: u64 = 512 << 10;
/// A node that was late is avoided for this many times the hedging delay.
const AVOIDANCE: u32 = 10;

/// A node that keeps answering other reads gets this many deadlines for one.
const BUSY_DEADLINES: u32 = 10;

/// Warm nodes are read in pieces of about this many shares, which the processor's cache holds from
/// their fetching through their tags to their decoding.
const WARM_SHARES: usize = 64;

/// For a read of up to so many stripes from a quick disk, the caller watches for this long. Waking
/// a thread for each node would take longer than the disks do.
const WATCHED_STRIPES: u64 = 4;
const WATCH: Duration = Duration::from_micros(500);

/// Takes a stripe's number, its plan and the shares that the plan asks for.
pub type Combine<'a> = &'a mut dyn FnMut(u64, &Plan, &[&[u8]]);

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
    node_map: NodeMap,
    key: Arc<ObjectKey>,
    first: u64,
    start: usize,
    stripes: Vec<Stripe>,
    usable: Slots,
    avoided: Slots,
    /// Slots whose answer is overdue; a subset of `avoided`.
    late: Slots,
    hedge: Duration,
    /// A node that sends nothing for this long is late too, however much it was asked for.
    silence: Duration,
    fetched: Vec<Vec<Fetched>>,
    /// Fetches that the system is at, and no job.
    watched: Vec<(Arc<Member>, Fetch)>,
    pending: Vec<Pending>,
    inbox: Inbox<Option<Fetched>>,
    undecodable: Vec<u64>,
}

/// A fetch that has not been answered.
#[derive(Clone, Copy)]
struct Pending {
    slot: usize,
    first_stripe: u64,
    asked_at: Duration,
}

/// Calls `combine` for each stripe whose wants can be met, and returns the others in order.
pub fn stripes(
    cluster: &Cluster,
    layout: &Layout,
    object: &Object,
    stripes: Range<u64>,
    want: &dyn Fn(u64) -> Want,
    combine: Combine<'_>,
) -> Vec<u64> {
    let key = Arc::new(layout.object_key(object.id));
    let mut gather = |nodes, stripes, start| {
        let mut gathering =
            Gathering::new(cluster, layout, nodes, object, key.clone(), stripes, start);
        while gathering.advance(want, combine) {}
        gathering.undecodable
    };
    let nodes = || cluster.node_map(layout).for_reading(object.id);
    let warm_stripes = WARM_SHARES.div_ceil(layout.code.k_d() + layout.code.k_s()) as u64;
    let mut undecodable = Vec::new();
    let is_remote = cluster.any_remote();
    for mut batch in layout.batches(stripes, is_remote) {
        let (n, count) = (layout.code.n(), batch.end - batch.start);
        let start = match count * layout.stripe_bytes() >= RUN_BYTES && cluster.any_streaming() {
            true => layout.planner.start_of_run(n, object.id, batch.clone(), object.stripes),
            false => layout.planner.next_start(n, count),
        };
        while !batch.is_empty() {
            let end = if cluster.is_warm() && !is_remote {
                batch.end.min(batch.start + warm_stripes)
            } else {
                batch.end
            };
            for stripe in gather(nodes(), batch.start..end, start) {
                match nodes().alternative(object.id) {
                    Some(others) => undecodable.extend(gather(others, stripe..stripe + 1, start)),
                    None => undecodable.push(stripe),
                }
            }
            batch.start = end;
        }
    }
    undecodable.sort_unstable();
    undecodable
}

impl<'a> Gathering<'a> {
    fn new(
        cluster: &'a Cluster,
        layout: &'a Layout,
        node_map: NodeMap,
        object: &'a Object,
        key: Arc<ObjectKey>,
        stripes: Range<u64>,
        start: usize,
    ) -> Self {
        let now = cluster.runtime().now();
        let bytes = (stripes.end - stripes.start) * RECORD_BYTES as u64;
        let hedge = LEAST_HEDGE.max(4 * node_map.usual_time(bytes));
        let silence = match bytes > PROGRESS_BYTES {
            true => LEAST_HEDGE.max(4 * node_map.usual_time(PROGRESS_BYTES)),
            false => hedge,
        };
        let mut usable = Slots::NONE;
        let mut avoided = object.flawed_in(&stripes) | node_map.lagging(bytes);
        for (slot, member) in node_map.iter() {
            let stalled = member.node.stalled_for(Work::Read).unwrap_or_default();
            let unresponsive = member.is_unresponsive();
            let state = member.state();
            if state.files().holds(object.id) && stalled < cluster.deadline() {
                usable.insert(slot);
            }
            if stalled > silence || state.traffic.is_slow_at(now) || unresponsive {
                avoided.insert(slot);
            }
        }
        Self {
            start,
            first: stripes.start,
            stripes: stripes.map(|_| Stripe::default()).collect(),
            fetched: (0..layout.code.n()).map(|_| Vec::new()).collect(),
            late: Slots::NONE,
            watched: Vec::new(),
            pending: Vec::new(),
            inbox: Inbox::default(),
            undecodable: Vec::new(),
            cluster,
            layout,
            object,
            node_map,
            key,
            usable,
            avoided,
            hedge,
            silence,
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
        for (slot, stripes) in asks {
            self.ask(slot, stripes);
        }
        self.watch();
        true
    }

    /// The stripe's plan so far, unless a share that it still lacks is bad or late.
    fn plan(&mut self, index: usize, want: Want) -> Option<Arc<Plan>> {
        let stripe = &mut self.stripes[index];
        let usable = (self.usable - stripe.bad) | stripe.have;
        let sound = |plan: &Arc<Plan>| (plan.slots - stripe.have - (usable - self.late)).is_empty();
        if !stripe.plan.as_ref().is_some_and(sound) {
            let turn = self.layout.turn(self.object.id, self.first + index as u64);
            // Even a node that is avoided is better than one that is overdue.
            let in_time = usable - (self.late - stripe.have);
            let usable =
                if in_time != usable && self.layout.decodes(in_time) { in_time } else { usable };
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
        let Some(member) = self.node_map.get(slot).cloned() else {
            return self.usable.remove(slot);
        };
        let is_short = stripes.end - stripes.start <= WATCHED_STRIPES;
        let fetch = Fetch {
            id: self.object.id,
            key: self.key.clone(),
            slot,
            stripes,
            pool: self.cluster.pool().clone(),
        };
        let attempt = fetch.run_without_waiting(&member);
        self.cluster.warmth().note_fetch(matches!(attempt, Attempt::Done(_)));
        let is_quick = || member.read_latency().is_none_or(|latency| latency < 4 * WATCH);
        match attempt {
            Attempt::Done(fetched) => self.take(fetched),
            Attempt::UnderWay if is_short && is_quick() => self.watched.push((member, fetch)),
            Attempt::UnderWay | Attempt::NeedsJob => self.hand_over(&member, fetch),
        }
    }

    /// Takes the watched fetches as they arrive, and hands the late ones to their nodes' threads.
    /// It never blocks, so a hung disk holds none but those.
    fn watch(&mut self) {
        let runtime = self.cluster.runtime();
        let end = runtime.now() + WATCH;
        while let Some((member, fetch)) = self.watched.pop() {
            let mut attempt = fetch.run_without_waiting(&member);
            while matches!(attempt, Attempt::UnderWay) && runtime.now() < end {
                std::thread::yield_now();
                attempt = fetch.run_without_waiting(&member);
            }
            match attempt {
                Attempt::Done(fetched) => self.take(fetched),
                Attempt::UnderWay | Attempt::NeedsJob => self.hand_over(&member, fetch),
            }
        }
    }

    fn hand_over(&mut self, member: &Arc<Member>, fetch: Fetch) {
        let (slot, first_stripe) = (fetch.slot, fetch.stripes.start);
        self.pending.push(Pending { slot, first_stripe, asked_at: self.cluster.runtime().now() });
        let watch = self.inbox.reply();
        let job = move |member: &Member| watch.is_wanted().then(|| fetch.run(member));
        let reply = self.inbox.reply();
        member.submit(Work::Read, job, move |fetched| reply.send(fetched));
    }

    fn wait(&mut self) {
        let runtime = self.cluster.runtime();
        let due = |fetch: &Pending| match self.late.contains(fetch.slot) {
            true => fetch.asked_at + self.cluster.deadline(),
            false => (fetch.asked_at + self.hedge).min(runtime.now() + self.silence),
        };
        let until = self.pending.iter().map(due).min().unwrap_or_default();
        // Past its deadline, a node that still makes progress is looked at again now and then.
        let until = if until > runtime.now() { until } else { runtime.now() + LEAST_HEDGE };
        for fetched in self.inbox.collect(runtime, until).into_iter().flatten() {
            self.pending
                .retain(|it| it.slot != fetched.slot || it.first_stripe != fetched.stripes.start);
            self.take(fetched);
        }
        let now = runtime.now();
        for fetch in self.pending.clone() {
            if self.is_late(fetch, now) {
                self.go_around(fetch, now);
            }
        }
    }

    fn is_late(&self, fetch: Pending, now: Duration) -> bool {
        let stalled = || self.node_map.get(fetch.slot)?.node.stalled_for(Work::Read);
        now >= fetch.asked_at + self.hedge || stalled().is_some_and(|time| time >= self.silence)
    }

    /// Avoids the node of an overdue fetch, and gives it up once its deadline has passed.
    fn go_around(&mut self, fetch: Pending, now: Duration) {
        let Some(member) = self.node_map.get(fetch.slot) else { return };
        self.late.insert(fetch.slot);
        self.avoided.insert(fetch.slot);
        member.state().traffic.set_slow_until(now + AVOIDANCE * self.silence);
        let deadline = self.cluster.deadline();
        let is_silent = member.node.stalled_for(Work::Read).is_none_or(|time| time >= deadline);
        let patience = if is_silent { deadline } else { BUSY_DEADLINES * deadline };
        if now >= fetch.asked_at + patience {
            member.node.count_errors(1);
            member.report(Event::Surprised);
            self.cluster.wakeup().ring();
            self.usable.remove(fetch.slot);
            self.pending.retain(|other| other.slot != fetch.slot);
        }
    }

    fn take(&mut self, fetched: Fetched) {
        let slot = fetched.slot;
        // With nothing right in it, the directory may be another node by now.
        let all_wrong = fetched.lacking().eq(fetched.stripes.clone());
        let is_news = || !self.object.flawed_in(&fetched.stripes).contains(slot);
        if let Some(member) = self.node_map.get(slot).filter(|_| all_wrong && is_news()) {
            member.report(Event::Surprised);
        }
        for number in fetched.stripes.clone() {
            let stripe = &mut self.stripes[(number - self.first) as usize];
            if fetched.share(number).is_some() {
                stripe.have.insert(slot);
                continue;
            }
            stripe.bad.insert(slot);
            // A file that was never synced here is expected to be torn, and is rebuilt anyway.
            let is_there = !matches!(fetched.trouble, Some(Trouble::NoFile | Trouble::NoNode));
            if is_there && self.object.holders().contains(slot) {
                self.object.add_flaw(slot, number, true);
            }
        }
        if fetched.worn {
            self.object.add_wear(Slots::one(slot), true);
        }
        if fetched.worn || !fetched.is_complete() {
            self.cluster.wakeup().ring();
        }
        self.fetched[slot].push(fetched);
    }
}
