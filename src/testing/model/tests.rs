//! Seeded runs of operations and upkeep against the model. `SECFS_MODEL_SEEDS` sets how many.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::{Driver, Generator, Model, Operation, compare, diff, observe, shrink};
use crate::fs::Error;
use crate::store::Reshape;
use crate::testing::volume::{TestVolume, code};

const STEPS: usize = 400;
const MOST_NODES: usize = 6;

#[derive(Clone, Debug)]
enum Step {
    Do(Operation),
    Sync,
    Clean,
    Checkpoint,
    Remount,
    /// Syncs, and opens the volume again without having closed it.
    Crash,
    /// Starts a refresh, or a reshape to one more node. Other steps run while it is under way.
    BeginReshape {
        grow: bool,
    },
    Migrate,
}

fn draw(seed: u64) -> Vec<Step> {
    let mut generator = Generator::new(seed);
    let mut model = Model::default();
    let mut random = StdRng::seed_from_u64(!seed);
    let step = |_| match random.random_range(0..200) {
        0..6 => Step::Sync,
        6..9 => Step::Clean,
        9..11 => Step::Checkpoint,
        11 | 12 => Step::Remount,
        13 | 14 => Step::Crash,
        15 => Step::BeginReshape { grow: random.random() },
        16 => Step::Migrate,
        _ => {
            let operation = generator.draw(&model);
            let _refusals_are_steps_too = model.apply(&operation);
            Step::Do(operation)
        }
    };
    (0..STEPS).map(step).collect()
}

struct Run {
    driver: Driver,
    model: Model,
    volume: TestVolume,
}

impl Run {
    fn new() -> Self {
        let volume = TestVolume::new();
        Self { driver: Driver::new(volume.open()), model: Model::default(), volume }
    }

    fn step(mut self, step: &Step) -> Result<Self, String> {
        if let Step::Do(operation) = step {
            let [expected, found] = [self.model.apply(operation), self.driver.apply(operation)]
                .map(|answer| answer.map_err(|error| error.to_string()));
            if expected != found {
                let [expected, found] =
                    [expected, found].map(|answer| answer.map(|read| read.len()));
                return Err(format!("the answers differ: expected {expected:?}, found {found:?}"));
            }
            return Ok(self);
        }
        self.upkeep(step).map_err(|error| error.to_string())?;
        if let Step::Remount | Step::Crash = step {
            drop(self.driver);
            self.driver = Driver::new(self.volume.open());
            self.model.close_all();
        }
        self.check()?;
        Ok(self)
    }

    fn upkeep(&mut self, step: &Step) -> Result<(), Error> {
        let store = self.driver.filesystem.store();
        match *step {
            Step::Do(_) => {}
            Step::Sync | Step::Crash => store.sync()?,
            Step::Clean => store.settle()?,
            Step::Checkpoint => store.checkpoint()?,
            Step::Remount => self.driver.filesystem.close()?,
            Step::Migrate => store.migrate(&mut |_, _| true)?,
            Step::BeginReshape { grow } => {
                store.migrate(&mut |_, _| true)?;
                let grow = grow && self.volume.sites.len() < MOST_NODES;
                let add = grow.then(|| self.volume.add_site()).into_iter().collect();
                let code = code(self.volume.sites.len());
                store.begin_reshape(&Reshape { add, ..Reshape::on_the_same_nodes(code) })?;
            }
        }
        Ok(())
    }

    /// Compares every file, and the log's reference counts.
    fn check(&self) -> Result<(), String> {
        let filesystem = &self.driver.filesystem;
        let listing = self.model.listing();
        compare(&listing, &observe(filesystem).map_err(|error| error.to_string())?)?;
        let snapshots = filesystem.measure_snapshots().into_iter();
        let alone: BTreeMap<_, _> = snapshots
            .map(|info| (String::from_utf8(info.snapshot.name).unwrap(), info.freed_bytes))
            .collect();
        let found = (filesystem.held_bytes(), alone);
        let expected = self.model.held_bytes();
        if expected != found {
            return Err(format!("bytes held: expected {expected:?}, found {found:?}"));
        }
        filesystem.snapshots().iter().try_for_each(|it| diff::check(filesystem, &listing, &it.name))
    }
}

fn run(steps: &[Step]) -> Result<(), String> {
    let all = || steps.iter().chain([&Step::Remount]).try_fold(Run::new(), Run::step).map(drop);
    catch_unwind(AssertUnwindSafe(all)).unwrap_or_else(|_| Err("a panic".into()))
}

#[test]
fn the_filesystem_agrees_with_the_model() {
    let seeds = std::env::var("SECFS_MODEL_SEEDS").map_or(20, |count| count.parse().unwrap());
    for seed in 0..seeds {
        let steps = draw(seed);
        if let Err(failure) = run(&steps) {
            let steps = shrink(steps, |steps| run(steps).is_err());
            let lines: Vec<_> = steps.iter().map(|step| format!("{step:?}")).collect();
            panic!("seed {seed}: {failure}\nshrunk: {:?}\n{}", run(&steps), lines.join("\n"));
        }
    }
}

#[test]
fn every_operation_is_drawn_and_most_succeed() {
    let mut successes = BTreeMap::<String, usize>::new();
    for seed in 0..3 {
        let mut generator = Generator::new(seed);
        let mut model = Model::default();
        for _ in 0..STEPS {
            let operation = generator.draw(&model);
            let name =
                format!("{operation:?}").chars().take_while(char::is_ascii_alphabetic).collect();
            *successes.entry(name).or_default() += usize::from(model.apply(&operation).is_ok());
        }
    }
    assert_eq!(successes.values().filter(|count| **count > 0).count(), 18, "{successes:?}");
    assert!(successes.values().sum::<usize>() > 3 * STEPS / 2, "{successes:?}");
}
