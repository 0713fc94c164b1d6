//! The fetches of one read while they are under way, and when a node counts as late.
//!
//! The caller's thread never blocks in a node. It takes what the system has in its cache, watches
//! briefly for a quick disk, and hands all else to the nodes' own threads.

use std::sync::Arc;
use std::time::Duration;

use super::selection::{Ask, Standing};
use crate::base::{Inbox, spin};
use crate::node::{Attempt, Work};
use crate::shares::cluster::Cluster;
use crate::shares::format::RECORD_BYTES;
use crate::shares::io::fetch::{Fetch, Fetched};
use crate::shares::io::sources::Sources;
use crate::shares::membership::health::Event;
use crate::shares::membership::member::Member;

/// A read is hedged after this, or after a few times what its size usually takes if that is more.
const LEAST_HEDGE: Duration = Duration::from_millis(40);
/// A node tells of its progress at least once in so many bytes.
const PROGRESS_BYTES: u64 = 256 << 10;
/// A node that was late is avoided for this many times the hedging delay.
const AVOIDANCE: u32 = 10;
/// A node that keeps answering other reads gets this many deadlines for one.
const BUSY_DEADLINES: u32 = 10;
/// For a read of up to so many stripes from a quick disk, the caller watches for this long. Waking
/// a thread for each node would take longer than the disks do.
const WATCHED_STRIPES: u64 = 4;
const WATCH: Duration = Duration::from_micros(500);

/// A fetch that a node's thread has not answered.
struct Pending<'a> {
    member: &'a Member,
    slot: usize,
    first_stripe: u64,
    asked_at: Duration,
}

pub struct Fetches<'a> {
    cluster: &'a Cluster,
    sources: &'a Sources,
    /// Of all the read's stripes, for any slot to make its own.
    whole: Fetch,
    /// An answer is late after this.
    hedge: Duration,
    /// A node that sends nothing for this long is late too, however much it was asked for.
    silence: Duration,
    pending: Vec<Pending<'a>>,
    inbox: Inbox<Option<Fetched>>,
}

impl<'a> Fetches<'a> {
    pub fn new(cluster: &'a Cluster, sources: &'a Sources, whole: Fetch) -> Self {
        let patience = |bytes| LEAST_HEDGE.max(4 * sources.usual_time(bytes));
        let hedge = patience(bytes_of(&whole));
        let silence =
            if bytes_of(&whole) > PROGRESS_BYTES { patience(PROGRESS_BYTES) } else { hedge };
        Self {
            cluster,
            sources,
            whole,
            hedge,
            silence,
            pending: Vec::new(),
            inbox: Inbox::default(),
        }
    }

    /// How the nodes stand before any is asked.
    pub fn standing(&self) -> Standing {
        let now = self.cluster.runtime.now();
        let avoided = self.sources.reserve | self.sources.lagging(bytes_of(&self.whole));
        let mut standing = Standing { avoided, ..Standing::default() };
        for (slot, member) in self.sources.nodes.iter() {
            let stalled = member.node.stalled_for(Work::Read).unwrap_or_default();
            let is_unresponsive = member.is_unresponsive();
            let state = member.state();
            if state.files().holds(self.whole.id) && stalled < self.cluster.deadline {
                standing.usable.insert(slot);
            }
            if stalled > self.silence || state.traffic.slow_until > now || is_unresponsive {
                standing.avoided.insert(slot);
            }
        }
        standing
    }

    /// Begins these fetches, and returns those that took no waiting.
    pub fn ask(&mut self, asks: Vec<Ask>) -> Vec<Fetched> {
        let mut answers = Vec::new();
        let mut watched = Vec::new();
        for (slot, stripes) in asks {
            let member = self.sources.nodes.get(slot).expect("a usable slot has a node");
            let is_short = stripes.end - stripes.start <= WATCHED_STRIPES;
            let is_quick = || member.profile().latency.is_none_or(|latency| latency < 4 * WATCH);
            let fetch = Fetch { slot, stripes, ..self.whole.clone() };
            let attempt = fetch.try_run(member);
            self.cluster.warmth.note_fetch(matches!(attempt, Attempt::Done(_)));
            match attempt {
                Attempt::Done(fetched) => answers.push(fetched),
                Attempt::UnderWay if is_short && is_quick() => watched.push((member, fetch)),
                Attempt::UnderWay | Attempt::NeedsJob => self.hand_over(member, fetch),
            }
        }
        let end = self.cluster.runtime.now() + WATCH;
        for (member, fetch) in watched {
            let mut attempt = Attempt::UnderWay;
            spin::until(end.saturating_sub(self.cluster.runtime.now()), || {
                attempt = fetch.try_run(member);
                !matches!(attempt, Attempt::UnderWay)
            });
            match attempt {
                Attempt::Done(fetched) => answers.push(fetched),
                Attempt::UnderWay | Attempt::NeedsJob => self.hand_over(member, fetch),
            }
        }
        answers
    }

    fn hand_over(&mut self, member: &'a Arc<Member>, fetch: Fetch) {
        let (slot, first_stripe, asked_at) =
            (fetch.slot, fetch.stripes.start, self.cluster.runtime.now());
        self.pending.push(Pending { member, slot, first_stripe, asked_at });
        let (watch, reply) = (self.inbox.reply(), self.inbox.reply());
        let job = move |member: &Member| watch.is_wanted().then(|| fetch.run(member));
        member.submit(Work::Read, job, move |fetched| reply.send(fetched));
    }

    /// Waits until an answer comes or a node is overdue, and changes `standing` for those that are.
    pub fn wait(&mut self, standing: &mut Standing) -> Vec<Fetched> {
        let (runtime, now) = (&*self.cluster.runtime, self.cluster.runtime.now());
        let due = |fetch: &Pending<'_>| match standing.late.contains(fetch.slot) {
            true => fetch.asked_at + self.cluster.deadline,
            false => (fetch.asked_at + self.hedge).min(now + self.silence),
        };
        // Past its deadline, a node that still makes progress is looked at again now and then.
        let until = self.pending.iter().map(due).min().filter(|until| *until > now);
        let answers = self.inbox.collect(runtime, until.unwrap_or(now + LEAST_HEDGE));
        let answers: Vec<Fetched> = answers.into_iter().flatten().collect();
        for fetched in &answers {
            self.pending
                .retain(|it| (it.slot, it.first_stripe) != (fetched.slot, fetched.stripes.start));
        }
        self.pending.iter().for_each(|fetch| self.judge(fetch, standing));
        self.pending.retain(|fetch| standing.usable.contains(fetch.slot));
        answers
    }

    /// Avoids the node of an overdue fetch, and gives it up once its deadline has passed.
    fn judge(
        &self,
        &Pending { member, slot, asked_at, .. }: &Pending<'_>,
        standing: &mut Standing,
    ) {
        let (now, deadline) = (self.cluster.runtime.now(), self.cluster.deadline);
        let stalled = member.node.stalled_for(Work::Read);
        if now < asked_at + self.hedge && stalled.is_none_or(|time| time < self.silence) {
            return;
        }
        standing.late.insert(slot);
        standing.avoided.insert(slot);
        member.state().traffic.slow_until = now + AVOIDANCE * self.silence;
        let is_silent = stalled.is_none_or(|time| time >= deadline);
        if now >= asked_at + if is_silent { deadline } else { BUSY_DEADLINES * deadline } {
            member.node.count_errors(1);
            member.report(Event::Surprised);
            self.cluster.wakeup.ring();
            standing.usable.remove(slot);
        }
    }
}

fn bytes_of(fetch: &Fetch) -> u64 {
    (fetch.stripes.end - fetch.stripes.start) * RECORD_BYTES as u64
}
