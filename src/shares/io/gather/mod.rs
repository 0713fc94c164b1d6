//! Gathering the shares of some stripes: fetch the planned ones, and plan again around those that
//! are bad, missing or late.
//!
//! `selection` decides which shares to ask for, and does no I/O. `fetches` gets them, and says who
//! is late. This file passes between the two, and notes the damage that it meets.

mod fetches;
mod selection;

use std::ops::Range;

use super::fetch::{Fetch, Fetched, Trouble};
use super::sources::Sources;
use crate::shares::cluster::Cluster;
use crate::shares::format::{Layout, Plan, Slots, Want};
use crate::shares::membership::health::Event;
use crate::shares::object::Object;
use fetches::Fetches;
use selection::Selection;

/// A read of so much is likely to be followed by the next part.
const RUN_BYTES: u64 = 512 << 10;
/// Warm nodes are read in pieces of about this many shares, which the processor's cache holds from
/// their fetching through their tags to their decoding.
const WARM_SHARES: usize = 64;

/// Takes a stripe's number, its plan and the shares that the plan asks for.
pub type Combine<'a> = &'a mut dyn FnMut(u64, &Plan, &[&[u8]]);

struct Gathering<'a> {
    cluster: &'a Cluster,
    layout: &'a Layout,
    object: &'a Object,
    whole: Fetch,
    want: &'a dyn Fn(u64) -> Want,
    combine: Combine<'a>,
}

/// Calls `combine` for each stripe whose wants can be met, and returns the others in order.
pub fn stripes<'a>(
    cluster: &'a Cluster,
    layout: &'a Layout,
    object: &'a Object,
    mut stripes: Range<u64>,
    want: &'a dyn Fn(u64) -> Want,
    combine: Combine<'a>,
) -> Vec<u64> {
    let whole = Fetch::new(&cluster.pool, layout, object.id, stripes.clone());
    let mut gathering = Gathering { cluster, layout, object, whole, want, combine };
    let mut lost = Vec::new();
    while !stripes.is_empty() {
        let sources = Sources::for_object(cluster.node_map(layout), layout, object);
        let batch = take_front(&mut stripes, sources.batch_stripes(layout));
        lost.extend(gathering.batch(&sources, batch));
    }
    lost.sort_unstable();
    lost
}

fn take_front(stripes: &mut Range<u64>, count: u64) -> Range<u64> {
    let front = stripes.start..stripes.end.min(stripes.start.saturating_add(count));
    stripes.start = front.end;
    front
}

impl Gathering<'_> {
    /// Reads these stripes from one set of nodes, as far as that works. Returns the lost ones.
    fn batch(&mut self, sources: &Sources, mut batch: Range<u64>) -> Vec<u64> {
        let Self { cluster, layout, object, .. } = *self;
        let (profile, n, count) = (sources.profile(), layout.code.n(), batch.end - batch.start);
        let start = match profile.jumps_are_slow && count * layout.stripe_bytes() >= RUN_BYTES {
            true => layout.planner.start_of_run(n, object.id, batch.clone(), object.stripes),
            false => layout.planner.next_start(n, count),
        };
        let warm_stripes = WARM_SHARES.div_ceil(layout.code.k_d() + layout.code.k_s()) as u64;
        let mut lost = Vec::new();
        while !batch.is_empty() {
            let is_warm = cluster.warmth.is_warm() && !profile.is_billed;
            let piece = take_front(&mut batch, if is_warm { warm_stripes } else { count });
            for stripe in self.piece(sources, piece, start) {
                // A node that is there twice may have it in its other directory.
                match cluster.node_map(layout).for_reading(object.id).alternative(object.id) {
                    Some(others) => {
                        lost.extend(self.piece(&Sources::all(others), stripe..stripe + 1, start))
                    }
                    None => lost.push(stripe),
                }
            }
        }
        lost
    }

    /// Asks, waits and plans again until each of these stripes is combined or lost.
    fn piece(&mut self, sources: &Sources, stripes: Range<u64>, start: usize) -> Vec<u64> {
        let whole = Fetch { stripes: stripes.clone(), ..self.whole.clone() };
        let mut fetches = Fetches::new(self.cluster, sources, whole);
        let mut standing = fetches.standing();
        standing.avoided = standing.avoided | self.object.flawed_in(&stripes);
        let mut selection = Selection::new(self.layout, self.object.id, stripes, start);
        let mut arrived: Vec<Vec<Fetched>> =
            (0..self.layout.code.n()).map(|_| Vec::new()).collect();
        loop {
            let asks = selection.advance(standing, self.want, &mut |stripe, plan| {
                let share = |slot: &usize| arrived[*slot].iter().find_map(|it| it.share(stripe));
                (self.combine)(
                    stripe,
                    plan,
                    &plan.inputs.iter().filter_map(share).collect::<Vec<_>>(),
                );
            });
            if let Some(lost) = selection.outcome() {
                return lost;
            }
            let answers =
                if asks.is_empty() { fetches.wait(&mut standing) } else { fetches.ask(asks) };
            for fetched in answers {
                selection.answer(fetched.slot, fetched.stripes.clone(), |it| {
                    fetched.share(it).is_some()
                });
                self.note_damage(sources, &fetched);
                arrived[fetched.slot].push(fetched);
            }
        }
    }

    /// Has upkeep heal what this answer lacks.
    fn note_damage(&self, sources: &Sources, fetched: &Fetched) {
        if fetched.is_complete() && !fetched.worn {
            return;
        }
        let (object, slot) = (self.object, fetched.slot);
        // With nothing right in it, the directory may be another node by now.
        let all_wrong = fetched.lacking().eq(fetched.stripes.clone());
        let is_news = !object.flawed_in(&fetched.stripes).contains(slot);
        if let Some(member) = sources.nodes.get(slot).filter(|_| all_wrong && is_news) {
            member.report(Event::Surprised);
        }
        // A file that was never synced here is expected to be torn, and is rebuilt anyway.
        let is_there = !matches!(fetched.trouble, Some(Trouble::NoFile | Trouble::NoNode));
        if is_there && object.holders().contains(slot) {
            fetched.lacking().for_each(|stripe| object.add_flaw(slot, stripe, true));
        }
        if fetched.worn {
            object.add_wear(Slots::one(slot), true);
        }
        self.cluster.wakeup.ring();
    }
}
