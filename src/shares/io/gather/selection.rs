//! Which shares to ask for, given what has come and who is late. No I/O.
//!
//! Invariants:
//! - No share is asked for twice.
//! - A stripe keeps its plan until a share that it still lacks is bad or late. The next plan uses
//!   what has come, and what is on its way.
//! - A stripe is lost only if all usable nodes together cannot give it, late ones included.

use std::ops::Range;
use std::sync::Arc;

use crate::node::ObjectId;
use crate::shares::format::{Layout, Plan, Request, Slots, Want};

/// How the nodes stand with one read.
#[derive(Clone, Copy, Default)]
pub struct Standing {
    /// They may have the object, and have not been given up.
    pub usable: Slots,
    /// They are asked only if the others do not suffice.
    pub avoided: Slots,
    /// Their answers are overdue. They are avoided too.
    pub late: Slots,
}

/// A slot, and the stripes of which it is to give its shares.
pub type Ask = (usize, Range<u64>);

/// A stripe that is neither combined nor lost.
#[derive(Default)]
struct OpenStripe {
    plan: Option<Arc<Plan>>,
    asked: Slots,
    have: Slots,
    bad: Slots,
}

pub struct Selection<'a> {
    layout: &'a Layout,
    object: ObjectId,
    /// The slot at which information sets start.
    start: usize,
    first: u64,
    stripes: Vec<Option<OpenStripe>>,
    lost: Vec<u64>,
}

impl<'a> Selection<'a> {
    pub fn new(layout: &'a Layout, object: ObjectId, stripes: Range<u64>, start: usize) -> Self {
        let first = stripes.start;
        let stripes = stripes.map(|_| Some(OpenStripe::default())).collect();
        Self { layout, object, start, first, stripes, lost: Vec::new() }
    }

    /// Hands `combine` each stripe whose shares have come, and returns what to ask for next.
    pub fn advance(
        &mut self,
        standing: Standing,
        want: &dyn Fn(u64) -> Want,
        combine: &mut dyn FnMut(u64, &Plan),
    ) -> Vec<Ask> {
        let mut asks: Vec<Ask> = Vec::new();
        for (number, entry) in (self.first..).zip(&mut self.stripes) {
            let Some(stripe) = entry else { continue };
            if stripe.needs_plan(standing) {
                let turn = self.layout.turn(self.object, number);
                let request = stripe.request(self.layout, standing, want(number), turn, self.start);
                stripe.plan = self.layout.planner.plan(&self.layout.code, request);
            }
            match &stripe.plan {
                Some(plan) if !(plan.slots - stripe.have).is_empty() => {
                    (plan.slots - stripe.asked)
                        .iter()
                        .for_each(|slot| add(&mut asks, slot, number));
                    stripe.asked = stripe.asked | plan.slots;
                    continue;
                }
                Some(plan) => combine(number, plan),
                None => self.lost.push(number),
            }
            *entry = None;
        }
        asks
    }

    /// Takes in what a slot has given of these stripes.
    pub fn answer(&mut self, slot: usize, stripes: Range<u64>, is_good: impl Fn(u64) -> bool) {
        for number in stripes {
            match &mut self.stripes[(number - self.first) as usize] {
                Some(stripe) if is_good(number) => stripe.have.insert(slot),
                Some(stripe) => stripe.bad.insert(slot),
                None => {}
            }
        }
    }

    /// The lost stripes, once all others are combined.
    pub fn outcome(&self) -> Option<Vec<u64>> {
        self.stripes.iter().all(Option::is_none).then(|| self.lost.clone())
    }
}

/// Neighbouring stripes make one ask.
fn add(asks: &mut Vec<Ask>, slot: usize, stripe: u64) {
    match asks.iter_mut().rfind(|(other, _)| *other == slot) {
        Some((_, run)) if run.end == stripe => run.end += 1,
        _ => asks.push((slot, stripe..stripe + 1)),
    }
}

impl OpenStripe {
    fn needs_plan(&self, standing: Standing) -> bool {
        let expected = self.have | (standing.usable - self.bad - standing.late);
        self.plan.as_ref().is_none_or(|plan| !(plan.slots - expected).is_empty())
    }

    fn request(
        &self,
        layout: &Layout,
        standing: Standing,
        want: Want,
        turn: usize,
        start: usize,
    ) -> Request {
        let all = (standing.usable - self.bad) | self.have;
        // Even a node that is avoided is better than one that is overdue.
        let in_time = all - (standing.late - self.have);
        let usable = if in_time != all && layout.decodes(in_time) { in_time } else { all };
        let avoided = (standing.avoided - self.have) & usable;
        Request { want, turn, start, usable, preferred: self.asked & usable, avoided }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{Code, Family};
    use crate::node::{Epoch, Kind, LayoutId, NodeId, VolumeId};
    use crate::shares::entropy::EntropySource;
    use crate::shares::format::Descriptor;

    /// Any four of its six nodes decode.
    fn layout() -> Layout {
        let design = crate::code::Design::from(Code::new(Family::Grs, 6, 2, 2).unwrap());
        let (volume, nodes) = (VolumeId([0; 16]), (0..6).map(NodeId).collect());
        let descriptor =
            Descriptor { volume, id: LayoutId(1), generation: 0, nodes, code: design.to_bytes() };
        Layout::create(descriptor, design, None, None, &*EntropySource::Generator.open().unwrap())
            .unwrap()
    }

    /// A read of three whole stripes.
    struct Trial<'a> {
        selection: Selection<'a>,
        standing: Standing,
        combined: Vec<u64>,
    }

    impl<'a> Trial<'a> {
        fn new(layout: &'a Layout, avoided: Slots) -> Self {
            let epoch = Epoch { number: 1, writer: 1 };
            let id = ObjectId {
                epoch,
                serial: 1,
                floor: 0,
                kind: Kind::Data,
                layout: layout.id(),
                salt: None,
            };
            let standing = Standing { usable: layout.all(), avoided, late: Slots::NONE };
            Self { selection: Selection::new(layout, id, 0..3, 0), standing, combined: Vec::new() }
        }

        fn asks(&mut self) -> Vec<Ask> {
            let want = |_| Want::Blocks { first: 0, end: 2 };
            self.selection
                .advance(self.standing, &want, &mut |stripe, _| self.combined.push(stripe))
        }

        fn answer(&mut self, slots: &[usize], bad: Option<u64>) {
            for slot in slots {
                self.selection.answer(*slot, 0..3, |stripe| Some(stripe) != bad);
            }
        }
    }

    #[test]
    fn each_node_is_asked_once_and_only_a_bad_share_is_made_up_for() {
        let layout = layout();
        let mut trial = Trial::new(&layout, Slots::one(1));
        assert_eq!(trial.asks(), [0, 2, 3, 4].map(|slot| (slot, 0..3)));
        assert_eq!(trial.asks(), []);
        trial.answer(&[0, 2, 3], None);
        trial.answer(&[4], Some(1));
        assert_eq!(trial.asks(), [(5, 1..2)]);
        assert_eq!((&trial.combined[..], trial.selection.outcome()), (&[0, 2][..], None));
        trial.selection.answer(5, 1..2, |_| true);
        assert_eq!((trial.asks(), trial.selection.outcome()), (vec![], Some(vec![])));
    }

    #[test]
    fn an_avoided_node_stands_in_for_a_late_one() {
        let layout = layout();
        let mut trial = Trial::new(&layout, Slots(0b11_0000));
        trial.asks();
        trial.answer(&[0, 1, 2], None);
        trial.standing.late.insert(3);
        trial.standing.avoided.insert(3);
        assert_eq!(trial.asks(), [(4, 0..3)]);
    }

    #[test]
    fn a_late_node_that_is_needed_is_waited_for_until_it_is_given_up() {
        let layout = layout();
        let mut trial = Trial::new(&layout, Slots::NONE);
        trial.standing.usable = Slots(0b1111);
        trial.asks();
        trial.answer(&[0, 1, 2], None);
        trial.standing.late.insert(3);
        assert_eq!((trial.asks(), trial.selection.outcome()), (vec![], None));
        trial.standing.usable.remove(3);
        assert_eq!((trial.asks(), trial.selection.outcome()), (vec![], Some(vec![0, 1, 2])));
    }
}
