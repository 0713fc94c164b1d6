//! An administrator who runs any command at any moment, and follows whatever `status` advises.

use std::sync::Arc;

use super::disk::is_header;
use super::process::place_at;
use super::run::Run;
use super::world::{Event, Fault};
use super::{ensure, fail};
use crate::fs::Filesystem;
use crate::store::{self, NodeId, NodeState, NodeStatus, Replacement, Rewind, ScrubStart, Store};
use crate::testing::model::{Model, observe};

impl Run {
    pub fn administer(&mut self) {
        if self.process.is_none() && !self.mount() {
            return;
        }
        let choice = self.dice.below(13);
        if choice < 9 && self.dice.one_in(4) {
            self.schedule(Event::Kill);
        }
        if self.store().is_of_first_format() && self.dice.one_in(2) {
            return self.upgrade();
        }
        match choice {
            0..4 => drop(self.follow_advice(false)),
            4..6 => self.move_a_node(),
            6..8 => self.rewind(),
            8 => self.upgrade(),
            9 => self.hold(),
            10 => self.rebuild_from_too_few(),
            _ => self.pose(),
        }
    }

    fn upgrade(&mut self) {
        self.sync("upgrade", |store| store.upgrade().and_then(|()| store.sync()));
    }

    /// Runs the command that `status` gives, as a script would: it answers no question. Says whether
    /// that succeeded, which it `must`.
    pub fn follow_advice(&mut self, must: bool) -> bool {
        let store = self.store();
        let status = store.status();
        let Some(command) = crate::cli::advice(&status) else { return true };
        self.begin("advice");
        let words: Vec<&str> = command.split(' ').collect();
        self.world.lock().trace(format_args!("  {command}"));
        let place = |word: &str| place_at(word.as_bytes());
        match words[1..] {
            ["status", ..] => {}
            ["scrub", ..] => self.scrub(),
            ["reshape", ..] => self.migrate(),
            ["replace", id, path, ..] => {
                let node = NodeId(u64::from_str_radix(id, 16).unwrap());
                let node = status.nodes.iter().find(|it| it.id == node).unwrap();
                return self.replace_as_advised(must, node, place(path).unwrap());
            }
            ["repair", "--onto", ..] => {
                let flags = words.windows(2).filter(|pair| pair[0] == "--onto");
                self.rebuild_lost(flags.filter_map(|pair| place(pair[1])).collect());
            }
            ["repair", ..] => return self.rebuild(must, &[]),
            _ => fail!("status advises `{command}`"),
        }
        true
    }

    fn replace_as_advised(&mut self, must: bool, node: &NodeStatus, place: usize) -> bool {
        self.world.count("advice: replace");
        if place_at(&node.path) != Some(place) {
            self.put_in_new_disks(vec![place]);
        }
        let replacement = self.replacement(node.id, place);
        let plan = self.judge(must, self.store().plan_replacement(&replacement));
        if plan.is_none_or(|plan| plan.nearer_path.is_some()) {
            return false;
        }
        let left = place_at(&node.last_path).filter(|it| *it != place);
        self.shelved.extend(left.filter(|it| !self.shelved.contains(it)));
        self.rebuild(must, &[replacement])
    }

    fn replacement(&self, node: NodeId, place: usize) -> Replacement {
        Replacement { node, site: self.process.as_ref().unwrap().sites(&[place]).remove(0) }
    }

    fn rebuild(&mut self, must: bool, replacements: &[Replacement]) -> bool {
        self.begin("repair");
        self.budget.scrub_met_faults |= !self.budget.tainted.is_empty();
        for place in &self.budget.damaged {
            let place = &mut self.world.lock().places[*place];
            place.invited |= !place.disk.is_empty();
        }
        self.judge(must, self.store().repair(replacements, &mut |_, _| true)).is_some()
    }

    /// Puts a new disk in each of these places that has failed, and the old one on the shelf.
    fn put_in_new_disks(&mut self, mut places: Vec<usize>) -> Vec<usize> {
        places.retain(|place| self.given.contains(place) && self.budget.tainted.contains(place));
        // A job that hangs on the old disk would go on with the new one.
        let hangs = |fault| matches!(fault, Some(Fault::Hung | Fault::HungMidway | Fault::Slow));
        places.retain(|place| !hangs(self.world.lock().places[*place].fault));
        for place in &places {
            let shelf = self.new_place();
            let mut world = self.world.lock();
            world.places[shelf].disk = std::mem::take(&mut world.places[*place].disk);
            world.places[shelf].fault = world.places[*place].fault.take();
            world.places[*place].invited = true;
            world.coming.take_if(|(_, event)| matches!(event, Event::Fault(..)));
            if self.budget.damaged.insert(*place) {
                self.shelved.push(shelf);
            }
            // It would make the new disk a plain copy of the old one, which is refused.
            self.backups.remove(place);
        }
        places
    }

    fn rebuild_lost(&mut self, places: Vec<usize>) {
        let places = self.put_in_new_disks(places);
        let store = self.store();
        let sites = self.process.as_ref().unwrap().sites(&places);
        let plan = store.plan_rebuild(&sites);
        let Some(plan) = self.judge(false, plan) else { return };
        let pairs = plan.iter().zip(sites);
        let replacements: Vec<_> =
            pairs.map(|(it, site)| Replacement { node: it.node, site }).collect();
        if self.rebuild(false, &replacements) && !places.is_empty() {
            self.world.count("advice: a lost node is rebuilt");
        }
    }

    /// More nodes are unplugged than may be lost, and one of them is to be rebuilt all the same.
    fn rebuild_from_too_few(&mut self) {
        let code = self.budget.codes[0].stripes();
        if !self.budget.tainted.is_empty() || self.budget.codes.len() > 1 {
            return;
        }
        self.begin("repair");
        let store = self.store();
        let new = self.new_place();
        let nodes = self.dice.shuffled(store.status().nodes);
        let away = &nodes[code.k_d() + code.k_s() - 1..];
        for place in away.iter().filter_map(|node| place_at(&node.path)) {
            self.budget.tainted.insert(place);
            self.world.lock().set_fault(place, Fault::Vanished);
        }
        let outcome = store.repair(&[self.replacement(away[0].id, new)], &mut |_, _| true);
        ensure!(self.judge(false, outcome).is_none(), "a node is rebuilt from too few");
        ensure!(self.world.lock().places[new].disk.is_empty(), "a refusal writes");
    }

    fn move_a_node(&mut self) {
        self.begin("replace");
        let mut nodes = self.store().status().nodes;
        nodes.retain(|node| node.state == NodeState::Healthy);
        let Some(node) = self.dice.pick_from(nodes) else { return };
        let old = place_at(&node.path).unwrap();
        // Until it is filled, the new directory is a node that lacks something.
        if self.budget.tainted.contains(&old) || !self.budget.has_room_for(usize::MAX) {
            return;
        }
        let new = self.new_place();
        let must = self.budget.tainted.is_empty();
        self.given.push(new);
        self.shelved.push(old);
        self.budget.tainted.insert(new);
        let before = self.world.lock().places[old].disk.copy();
        if self.rebuild(must, &[self.replacement(node.id, new)]) && must {
            let status = self.store().status();
            let moved = status.nodes.iter().find(|it| it.id == node.id).unwrap();
            ensure!(place_at(&moved.path) == Some(new), "the node has not moved");
            ensure!(moved.state == NodeState::Healthy, "the moved node is {:?}", moved.state);
            ensure!(before.header() == self.world.lock().places[old].disk.header(), "it is wiped");
            if self.dice.one_in(2) {
                self.given.retain(|place| *place != old);
                self.shelved.retain(|place| *place != old);
                self.backups.remove(&old);
            }
            self.world.count("a healthy node is moved");
        }
    }

    /// One provider shows the headers or the names of another node, and perhaps that one is away.
    /// A directory that is given two shares of a stripe fails the run by itself.
    fn pose(&mut self) {
        let places = self.dice.shuffled(self.given.clone());
        let poser = places[0];
        let victim = places[1];
        if !self.budget.may_be_damaged(poser) {
            return;
        }
        let only_names = self.dice.one_in(3);
        let is_old = self.dice.one_in(2);
        let backup = self.backups.get(&victim).filter(|_| is_old).cloned();
        let mut world = self.world.lock();
        let model = backup.unwrap_or_else(|| world.places[victim].disk.copy());
        world.places[poser].disk = Default::default();
        for (path, mut file) in model.files {
            if only_names {
                file.bytes = Arc::default();
            }
            if is_header(&path) || (only_names && path.starts_with("claim")) {
                world.places[poser].disk.insert(&path, file);
            }
        }
        world.trace(format_args!("node {poser} poses as node {victim}"));
        self.budget.tainted.insert(poser);
        self.budget.damaged.insert(poser);
        self.posers.insert(poser);
        if self.budget.has_room_for(victim) {
            self.budget.tainted.insert(victim);
            world.set_fault(victim, Fault::Vanished);
            world.count("a directory poses as an absent node");
        }
    }

    /// While the nodes are held, whatever else happens, no file goes or changes.
    fn hold(&mut self) {
        self.begin("hold");
        let store = self.store();
        let hold = store.hold();
        let sound = self.given.iter().filter(|place| !self.budget.tainted.contains(place));
        let copy = |place: &usize| (*place, self.world.lock().places[*place].disk.copy());
        let before: Vec<_> = sound.map(copy).collect();
        self.work_a_little();
        for (place, disk) in before {
            let files = &self.world.lock().places[place].disk.files;
            for (path, file) in disk.files.iter().filter(|(_, file)| !file.bytes.is_empty()) {
                let stays = files.get(path).is_some_and(|now| now.bytes == file.bytes);
                ensure!(stays, "{path} on node {place} changes during a hold");
            }
        }
        drop(hold);
        self.world.count("the nodes are held");
    }

    pub fn work_a_little(&mut self) {
        (0..self.dice.below(4)).for_each(|_| self.edit());
        match self.dice.below(6) {
            0 => self.sync("checkpoint", Store::checkpoint),
            1 => self.sync("upkeep", Store::settle),
            _ => self.sync("commit", Store::sync),
        }
    }

    /// Goes back to an earlier state that is whole on every sound node.
    fn rewind(&mut self) {
        if self.budget.codes.len() > 1 || !self.budget.must_write() {
            return;
        }
        self.close();
        let (process, _) = self.open(true);
        let states = store::stored_states(&process.env, &process.sites(&self.given));
        let states = self.judge(true, states).unwrap();
        let wanted = Some(Rewind::To(self.dice.pick(&states)));
        let (_process, opened) = self.open_at(true, wanted);
        let Some(model) = self.judge(false, opened).and_then(|it| self.whole_model(&it)) else {
            return;
        };
        self.client.lock().allowed.push(model.clone());
        self.backups.clear();
        let (process, opened) = self.open_at(false, wanted);
        let Some(filesystem) = self.judge(self.budget.tainted.is_empty(), opened) else { return };
        self.client.lock().allowed = vec![model];
        self.take_over(process, Ok(filesystem));
        self.world.count("the volume is rewound");
    }

    /// The state that a rewound volume shows, which must be one that there has been.
    fn whole_model(&mut self, filesystem: &Filesystem) -> Option<Model> {
        let found = observe(filesystem).ok()?;
        let client = self.client.lock();
        let model = client.past.iter().rfind(|model| model.listing() == found).cloned();
        ensure!(model.is_some(), "an earlier state shows what there has never been");
        let status = filesystem.store().scrub(ScrubStart::Beginning, &mut |_, _| true).ok()?.status;
        let is_sound = |place: &usize| !self.budget.tainted.contains(place);
        let healthy = status.nodes.iter().filter(|node| node.state == NodeState::Healthy);
        let healthy: Vec<usize> = healthy.filter_map(|node| place_at(&node.path)).collect();
        let is_whole = self.given.iter().filter(|it| is_sound(it)).all(|it| healthy.contains(it));
        model.filter(|_| is_whole && status.migration.is_none())
    }
}
