//! Endings beyond the tolerance, after which `--rewind` must give back every file that lay
//! unchanged on all nodes before the faults began.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::ensure;
use super::faults::FAULTS;
use super::run::Run;
use super::world::{Event, Fault, survive};
use crate::fs::Filesystem;
use crate::store::{Reshape, Rewind, Store};
use crate::testing::model::{Driver, Model};

impl Run {
    /// Stores the present state on all nodes, and returns it.
    fn settle_down(&mut self) -> Model {
        self.sync("upkeep", Store::settle);
        // The client went on meanwhile, perhaps after the last commit.
        self.judge(true, self.store().sync());
        let mut client = self.client.lock();
        client.past.clear();
        let mut model = client.model.clone();
        model.close_all();
        model
    }

    /// Nodes fail and return in any number while work goes on. Then all are lost but some that decode.
    pub fn lose_nodes_while_others_are_behind(&mut self) {
        let settled = self.settle_down();
        let code = self.budget.codes[0].clone();
        let mut began_refresh = false;
        let slots = self.given.clone();
        for _ in 0..14 {
            if survive(|| self.stumble(&mut began_refresh)).is_none() {
                self.unmount();
                let mut world = self.world.lock();
                world.places.iter_mut().for_each(|it| drop(it.disk.lose_power(&mut self.dice)));
            }
            self.end_step();
        }
        self.unmount();
        let survivors = self.dice.shuffled(slots);
        let (survivors, lost) = survivors.split_at(code.n() + 1 - code.d());
        let mut world = self.world.lock();
        world.coming = None;
        world.places.iter_mut().for_each(|place| place.fault = None);
        drop(world);
        // A refresh that has ended leaves shares only on the nodes that were there for it.
        let are_whole = survivors.iter().all(|place| !self.budget.tainted.contains(place));
        if began_refresh && !are_whole && !self.has_data_to_move() {
            return;
        }
        for place in lost {
            self.world.lock().places[*place].fault = Some(Fault::Vanished);
        }
        self.rewind_gives_back(&settled, lost);
    }

    fn has_data_to_move(&mut self) -> bool {
        let (_process, opened) = self.open(true);
        let migration = self.judge(true, opened).unwrap().store().status().migration;
        migration.is_some_and(|it| it.remaining_bytes > 0)
    }

    fn stumble(&mut self, began_refresh: &mut bool) {
        let choice = self.dice.below(16);
        match choice {
            0..4 => {
                let place = self.dice.pick(&self.given);
                let fault = self.dice.pick(&FAULTS);
                // On a full node, states may be given up for space.
                let fault = if fault == Fault::Full { Fault::Vanished } else { fault };
                self.budget.tainted.insert(place);
                return match self.dice.one_in(2) {
                    true => self.world.lock().set_fault(place, fault),
                    false => self.schedule(Event::Fault(place, fault)),
                };
            }
            4..6 => return self.lift_a_fault(),
            6 => return self.world.pass(Duration::from_secs(self.dice.pick(&[20, 10_000]))),
            7 => self.schedule(Event::Kill),
            _ => {}
        }
        if self.process.is_none() && !self.mount() {
            return self.lift_a_fault();
        }
        match choice {
            8..10 => self.close(),
            10..12 => self.upkeep_step(),
            12 if !*began_refresh && self.dice.one_in(2) => {
                *began_refresh = true;
                self.begin("refresh");
                let code = self.budget.codes[0].clone();
                self.budget.codes.push(code.clone());
                let refresh = Reshape::on_the_same_nodes(code);
                self.judge(false, self.store().begin_reshape(&refresh));
            }
            _ => self.work_a_little(),
        }
    }

    /// The nodes are copied one after the other, under a hold, while work goes on.
    pub fn restore_from_copies(&mut self) {
        let settled = self.settle_down();
        let store = self.store();
        let hold = store.hold();
        let mut copies = BTreeMap::new();
        for place in self.dice.shuffled(self.given.clone()) {
            self.work_a_little();
            self.world.pass(Duration::from_secs(self.dice.pick(&[1, 10_000])));
            copies.insert(place, self.world.lock().places[place].disk.copy());
        }
        drop(hold);
        self.unmount();
        self.restore(&copies);
        self.world.count("nodes are restored from copies made one by one");
        self.rewind_gives_back(&settled, &[]);
    }

    /// Reads through a rewound volume. Then it makes that the current state if it can, brings back
    /// the `lost` nodes, and reads through an ordinary mount.
    fn rewind_gives_back(&mut self, settled: &Model, lost: &[usize]) {
        if self.open(true).1.is_err() {
            self.world.count("beyond the tolerance: only a rewind opens the volume");
        }
        let (_process, opened) = self.open_at(true, Some(Rewind::Newest));
        self.read_unchanged(settled, self.judge(true, opened).unwrap());
        if !self.budget.leaves_majority(lost.len()) {
            return;
        }
        let (process, opened) = self.open_at(false, Some(Rewind::Newest));
        // A survivor may need a person's word before it is written to.
        let Some(filesystem) = self.judge(self.budget.codes.len() == 1, opened) else { return };
        self.judge(true, filesystem.close());
        drop(process);
        lost.iter().for_each(|place| self.world.lock().places[*place].fault = None);
        let (_process, opened) = self.open(false);
        self.read_unchanged(settled, self.judge(true, opened).unwrap());
        self.world.count("beyond the tolerance: a rewind is made current");
    }

    fn read_unchanged(&self, settled: &Model, filesystem: Arc<Filesystem>) {
        let mut client = self.client.lock();
        let mut unchanged = settled.listing();
        for later in client.past.iter().map(Model::listing) {
            unchanged.retain(|path, file| later.get(path) == Some(file));
        }
        client.model = settled.clone();
        client.driver = Some(Driver::new(filesystem));
        let lost = client.unreadable_among(unchanged);
        ensure!(lost.is_empty(), "a rewind does not give back {lost:?}");
    }
}
