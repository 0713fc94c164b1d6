//! A deterministic simulator: the real `fs`, `store` and `shares` over simulated nodes, time and
//! chance, held against the model. `docs/testing.md` says how to run it and replay a seed.

mod administrator;
mod budget;
mod client;
mod crowding;
mod dice;
mod disasters;
mod disk;
mod endings;
mod faults;
mod keystreams;
mod operator;
mod parked;
mod process;
mod readers;
mod run;
mod scenes;
mod tests;
mod world;
mod writers;

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::code::Code;

/// How often each fault and each path of recovery was reached.
type Counts = BTreeMap<String, u64>;

/// Ends the run. It unwinds without the noise of a panic, since some runs are meant to fail.
macro_rules! fail {
    ($($message:tt)*) => { std::panic::resume_unwind(Box::new(format!($($message)*))) };
}

macro_rules! ensure {
    ($condition:expr, $($message:tt)*) => {{
        let holds: bool = $condition;
        if !holds {
            $crate::testing::simulator::fail!($($message)*)
        }
    }};
}

use {ensure, fail};

#[derive(Debug, PartialEq, Eq)]
struct Report {
    failure: Option<String>,
    counts: Counts,
    digest: u64,
}

/// Plays `script` on the volume that `seed` makes.
fn simulate(
    seed: u64,
    tracing: bool,
    code: Option<&Code>,
    script: impl FnOnce(&mut run::Run),
) -> Report {
    let world = world::World::new(seed, tracing);
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        script(&mut run::Run::new(world.clone(), seed, code));
        keystreams::check(&mut world.lock());
    }));
    let failure = outcome.err().map(|cause| match cause.downcast::<String>() {
        Ok(message) => *message,
        Err(_) => "a panic".into(),
    });
    let meanwhile = world.lock().meanwhile.take();
    drop(meanwhile);
    world.reap(None);
    let mut state = world.lock();
    Report { failure, counts: std::mem::take(&mut state.counts), digest: state.digest }
}
