//! How a run ends: healed, and then put to one last test that it need not recover from.

use super::ensure;
use super::faults::DAMAGES;
use super::run::{Run, variant};
use super::world::Fault;
use crate::store::Store;
use crate::testing::model::{Driver, Operation};

impl Run {
    pub fn end(&mut self) {
        self.heal();
        self.end_step();
        if self.process.is_none() {
            self.mount();
        }
        if self.has_small_nodes() && !self.dice.one_in(3) {
            self.empty_and_write_again();
            self.end_step();
            return self.lose_all_that_may_be_lost();
        }
        // What the other endings ask of earlier states is promised only while there is room.
        self.world.lock().places.iter_mut().for_each(|place| place.size = None);
        if self.process.is_some() {
            self.store().space();
        }
        match self.dice.below(10) {
            0 => self.fork(),
            1..4 => self.catastrophe(),
            4..6 => self.lose_nodes_while_others_are_behind(),
            6 => self.restore_from_copies(),
            _ => self.lose_all_that_may_be_lost(),
        }
    }

    /// The proof that the margin is real.
    pub fn lose_all_that_may_be_lost(&mut self) {
        self.unmount();
        let lost = self.dice.shuffled(self.given.clone());
        let mut world = self.world.lock();
        world.places.iter_mut().for_each(|place| drop(place.disk.lose_power(&mut self.dice)));
        for place in &lost[..self.budget.tolerance()] {
            world.places[*place].fault = Some(Fault::Vanished);
        }
        drop(world);
        let (_process, opened) = self.open(true);
        let adopted = opened.and_then(|filesystem| self.client.lock().adopt(filesystem));
        self.judge(true, adopted);
    }

    /// Damage beyond the tolerance gives errors or a refusal, never wrong bytes or the past. One
    /// node is spared: a volume of which every node is old is a sound, older volume.
    fn catastrophe(&mut self) {
        self.edit();
        self.sync("commit", Store::sync);
        let stays_mounted = self.dice.one_in(2);
        if !stays_mounted {
            self.close();
        }
        let usual = self.dice.pick(&DAMAGES);
        let places = self.dice.shuffled(self.given.clone());
        let spared = 1 + self.dice.below(places.len() - self.budget.tolerance() - 1);
        for place in &places[spared..] {
            let damage = if self.dice.one_in(4) { self.dice.pick(&DAMAGES) } else { usual };
            self.damage(*place, damage);
        }
        if !stays_mounted {
            let (process, opened) = self.open(false);
            let Some(filesystem) = self.judge(false, opened) else {
                return self.world.count("beyond the tolerance: a refusal");
            };
            let mut client = self.client.lock();
            if client.adopt(filesystem.clone()).is_err() {
                client.model.close_all();
                client.driver = Some(Driver::new(filesystem));
            }
            self.process = Some(process);
        }
        self.begin("read");
        let unreadable = self.client.lock().unreadable_files();
        self.begin("repair");
        for place in &mut self.world.lock().places {
            place.invited = !place.disk.is_empty();
        }
        self.judge(false, self.store().repair(&[], &mut |_, _| true));
        self.judge(false, self.store().settle());
        let mut client = self.client.lock();
        let still = client.unreadable_files();
        // A mount that stayed may have read from its cache what the nodes had lost already.
        let no_worse = stays_mounted || still.iter().all(|path| unreadable.contains(path));
        ensure!(no_worse, "repair loses {still:?}");
        if let Some(path) = still.iter().find(|path| !path.starts_with(".snapshots"))
            && self.judge(false, client.apply(&Operation::Unlink(path.clone()))).is_some()
        {
            self.world.count("beyond the tolerance: a damaged file is deleted");
        }
    }

    /// Two copies of the volume are written apart, and then their nodes are mixed.
    fn fork(&mut self) {
        self.close();
        self.back_up();
        let common = self.backups.clone();
        let mut histories = Vec::new();
        let model = self.client.lock().model.clone();
        for _ in 0..2 {
            self.restore(&common);
            self.client.lock().allowed = vec![model.clone()];
            for _ in 0..1 + self.dice.below(2) {
                self.mount();
                (0..self.dice.below(4)).for_each(|_| self.edit());
                self.close();
            }
            self.back_up();
            histories.push(self.backups.clone());
        }
        let places = self.dice.shuffled(self.given.clone());
        for place in &places[..1 + self.dice.below(places.len() - 1)] {
            self.world.lock().places[*place].disk = histories[0][place].clone();
        }
        let read_only = self.dice.one_in(2);
        let refusal = self.open(read_only).1.err().map(|error| variant(&error));
        ensure!(refusal.is_some(), "one of two histories is picked silently");
        self.world.count(&format!("a fork is refused: {}", refusal.unwrap()));
    }
}
