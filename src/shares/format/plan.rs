//! Which shares of a stripe to read, and how to combine them.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::slots::Slots;
use crate::base::sequential::SequentialReads;
use crate::code::{Code, Target};
use crate::field::Kernel;
use crate::node::ObjectId;

/// The cache is emptied when its kernels have this many entries together.
const CACHED_COEFFICIENTS: usize = 128 << 10;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Want {
    /// Data blocks `first..end`.
    Blocks { first: usize, end: usize },
    /// The very shares of these slots.
    Shares(Slots),
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Request {
    pub want: Want,
    pub turn: usize,
    /// The slot that an information set starts at; it also picks among a block's recovery sets.
    pub start: usize,
    pub usable: Slots,
    /// Taken first: their shares are here or on their way.
    pub preferred: Slots,
    /// Taken only if the others do not suffice.
    pub avoided: Slots,
}

pub struct Plan {
    /// The kernel's inputs, in order.
    pub inputs: Vec<usize>,
    pub slots: Slots,
    pub kernel: Kernel,
}

type Plans = HashMap<Request, Option<Arc<Plan>>>;

#[derive(Default)]
pub struct Planner {
    cache: Mutex<(Plans, usize)>,
    /// Stripes read so far from the information set that starts at each slot.
    load: Mutex<Vec<u64>>,
    /// The start of each run through an object.
    runs: Mutex<SequentialReads<ObjectId, usize>>,
}

impl Planner {
    /// The start that has served least. Counting stripes keeps the nodes level whatever the
    /// pattern of sizes, and one read stays on the same nodes, in one range on each.
    pub fn next_start(&self, n: usize, stripes: u64) -> usize {
        let mut load = self.load.lock();
        load.resize(n, 0);
        let start = (0..n).min_by_key(|start| load[*start]).unwrap_or(0);
        load[start] += stripes;
        start
    }

    /// The start for `stripes` of an object that ends at `end`. A read that goes on from another
    /// stays on its nodes, since a cloud mount is quick only with a file read in order. So the first
    /// counts for the rest of the object.
    pub fn start_of_run(&self, n: usize, object: ObjectId, stripes: Range<u64>, end: u64) -> usize {
        let rest = end.saturating_sub(stripes.start);
        self.runs.lock().follow(object, stripes, 0, || self.next_start(n, rest)).value
    }

    pub fn plan(&self, code: &Code, request: Request) -> Option<Arc<Plan>> {
        if let Some(plan) = self.cache.lock().0.get(&request) {
            return plan.clone();
        }
        let plan = cheapest(code, request).map(Arc::new);
        let (plans, coefficients) = &mut *self.cache.lock();
        if *coefficients > CACHED_COEFFICIENTS {
            plans.clear();
            *coefficients = 0;
        }
        let outputs = match request.want {
            Want::Blocks { first, end } => end - first,
            Want::Shares(slots) => slots.len(),
        };
        *coefficients += 8 + plan.as_ref().map_or(0, |plan| plan.inputs.len() * outputs);
        plans.insert(request, plan.clone());
        plan
    }
}

fn cheapest(code: &Code, request: Request) -> Option<Plan> {
    let Request { want, turn, start, usable, preferred, avoided } = request;
    let targets: Vec<Target> = match want {
        Want::Blocks { first, end } => (first..end).map(Target::Block).collect(),
        Want::Shares(slots) => {
            slots.iter().map(|slot| Target::Column(code.column(slot, turn))).collect()
        }
    };
    let from = |order: Vec<usize>| {
        let columns: Vec<usize> = order.iter().map(|slot| code.column(*slot, turn)).collect();
        let recipe = code.recipe(&targets, &columns)?;
        let inputs: Vec<usize> =
            recipe.columns.iter().map(|column| code.slot(*column, turn)).collect();
        Some(Plan { slots: inputs.iter().copied().collect(), inputs, kernel: recipe.kernel })
    };
    let mut order: Vec<usize> = (0..code.n())
        .map(|step| (start + step) % code.n())
        .filter(|slot| usable.contains(*slot))
        .collect();
    order.sort_by_key(|slot| (avoided.contains(*slot), !preferred.contains(*slot)));
    let spanning = from(order)?;

    let Want::Blocks { first, end } = want else { return Some(spanning) };
    let recovery_set = |block| {
        let sets = code.recovery_sets(block);
        let slots = |index| {
            Slots(sets[(start + index) % sets.len()])
                .iter()
                .map(|column| code.slot(column, turn))
                .collect::<Slots>()
        };
        (0..sets.len()).map(slots).find(|set| (*set - (usable - avoided)).is_empty())
    };
    let union =
        (first..end).try_fold(Slots::NONE, |union, block| Some(union | recovery_set(block)?));
    let cost = |slots: Slots| (slots - preferred).len();
    // On a tie one block keeps to its recovery set; more use the set that stays on the same nodes.
    let better = |union: &Slots| {
        cost(*union) < cost(spanning.slots) + usize::from(end - first == 1 && code.k_d() > 1)
    };
    Some(union.filter(better).and_then(|union| from(union.iter().collect())).unwrap_or(spanning))
}
