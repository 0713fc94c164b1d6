//! What a person does to a volume: reshape it, and put it right.

use std::collections::BTreeSet;
use std::time::Duration;

use super::budget::{Budget, CODES};
use super::disk::{is_header, is_journal, object_of, serial_of};
use super::ensure;
use super::process::place_at;
use super::run::Run;
use super::world::{Event, Place};
use crate::code::Design;
use crate::store::{Error, Health, NodeState, NodeStatus, Replacement, Reshape, Status, Store};
use crate::testing::passphrase;

fn places(status: &Status) -> Vec<usize> {
    let present = status.nodes.iter().filter(|node| node.state != NodeState::Missing);
    present.filter_map(|node| place_at(&node.path)).collect()
}

impl Run {
    pub fn reshape(&mut self) {
        let old = self.budget.codes[0].clone();
        if old.passphrase && self.dice.one_in(2) {
            return self.change_passphrase();
        }
        let refresh = self.dice.one_in(3);
        let code = if refresh { old.clone() } else { self.dice.pick(&CODES) };
        let tainted = self.budget.tainted.len();
        if self.budget.codes.len() > 1
            || tainted >= code.d()
            || 2 * tainted >= code.n().min(old.n())
        {
            return;
        }
        self.begin(if refresh { "refresh" } else { "reshape" });
        let store = self.store();
        let status = store.status();
        if code.encrypts() && status.features.is_empty() {
            return;
        }
        let mut nodes = self.dice.shuffled(status.nodes.iter().map(|it| it.id).collect());
        let replaced = if refresh { 0 } else { self.dice.pick(&[0, 0, 1, 2]) };
        let remove = nodes.split_off(old.n().min(code.n()) - replaced);
        let added: Vec<usize> = (nodes.len()..code.n()).map(|_| self.new_place()).collect();
        self.given.extend(&added);
        self.budget.codes.push(code.clone());
        self.interleave();
        let add = self.process.as_ref().unwrap().sites(&added);
        // It is refused while a node that must be told apart from the new ones does not answer.
        let must = self.budget.must_write() && self.budget.tainted.is_empty();
        let recipients = (!old.passphrase).then(|| passphrase::recipients().clone());
        let outcome = store.begin_reshape(&Reshape { design: code, recipients, add, remove });
        let is_too_large =
            matches!(outcome, Err(Error::NoRoomToReshape { .. })) && self.has_small_nodes();
        self.judge(must && !is_too_large, outcome);
    }

    fn change_passphrase(&mut self) {
        self.begin("a change of the passphrase");
        let store = self.store();
        let entropy = &*store.env().entropy;
        let old = passphrase::recipients().clone();
        let new = old.changed_to(&passphrase::typed(), passphrase::CHEAP, true, entropy);
        self.interleave();
        let is_whole = self.budget.tainted.is_empty() && self.budget.codes.len() == 1;
        self.judge(self.budget.must_write() && is_whole, store.change_passphrase(&new.unwrap()));
    }

    pub fn migrate(&mut self) {
        self.begin("migrate");
        self.interleave();
        let mut steps = self.dice.below(8);
        let outcome = self.store().migrate(&mut |_, _| {
            steps = steps.saturating_sub(1);
            steps > 0
        });
        let interrupted = matches!(outcome, Err(Error::Interrupted));
        self.judge(self.budget.must_write() && !interrupted, outcome);
    }

    /// Lifts every fault, rebuilds what was lost, and checks that the volume is as good as new.
    pub fn heal(&mut self) {
        self.begin("heal");
        let mut world = self.world.lock();
        world.places.iter_mut().for_each(|place| place.fault = None);
        world.coming.take_if(|(_, event)| matches!(event, Event::Fault(..)));
        for place in std::mem::take(&mut self.posers) {
            world.places[place].disk = Default::default();
        }
        drop(world);
        // A node that let a write time out is left alone for ten deadlines.
        self.world.pass(11 * self.options.deadline);
        // Only a mount that could not know the newest state may have stopped for good.
        if self.process.is_some() && !self.budget.must_write() {
            let _judged_below = self.store().settle();
            if matches!(self.store().check_writable(), Err(Error::Outdated)) {
                self.world.count("a mount finds itself outdated");
                self.unmount();
            } else if self.store().lacks_a_secret() {
                self.unmount();
            }
        }
        // Beyond the tolerance, a node's old copy may have what its new one could not be given.
        if !self.shelved.is_empty() && (!self.budget.must_read() || self.dice.one_in(2)) {
            self.unmount();
            self.given.extend(
                self.shelved.iter().filter(|it| !self.given.contains(it)).collect::<Vec<_>>(),
            );
            self.world.count("an old and a new copy of a node are given together");
        }
        if self.process.is_none() {
            let (process, opened) = self.open(false);
            let opened = self.judge(true, opened).unwrap();
            ensure!(self.take_over(process, Ok(opened)).is_some(), "data is lost");
        }
        let store = self.store();
        let status = store.status();
        let has_quarantined = status.nodes.iter().any(|node| node.quarantine().is_some());
        if !self.budget.damaged.is_empty() || self.budget.scrub_met_faults {
            self.repair(&store, &status);
            // The new directory may have gone to a node in doubt, and not to the missing one.
            if has_quarantined {
                self.repair(&store, &store.status());
            }
        }
        while store.status().nodes.iter().any(|node| node.quarantine().is_some()) {
            ensure!(self.follow_advice(true), "the advice does not admit a node in doubt");
        }
        if has_quarantined {
            self.world.count("a node in doubt is admitted");
        }
        self.begin("upkeep");
        if self.dice.one_in(3) {
            self.leave_to_the_scheduler(&store);
        }
        self.judge(true, store.settle());
        self.enlarge_outgrown(&store);
        // What a slow node made unreadable for a moment is tried again only after a while.
        self.world.pass(Duration::from_secs(3600));
        self.judge(true, store.settle());
        ensure!(store.status().migration.is_none(), "a reshape does not finish by itself");
        self.check_healed(&store);
    }

    /// While the last small nodes were out, the others may have taken more than those can hold.
    /// They are then full, or a reshape waits, and the person gives them larger disks.
    fn enlarge_outgrown(&mut self, store: &Store) -> bool {
        if !self.has_small_nodes() {
            return false;
        }
        let status = store.status();
        let staying = || status.nodes.iter().filter(|node| !node.leaving);
        let mut world = self.world.lock();
        let mut small: Vec<usize> = staying().filter_map(|node| place_at(&node.path)).collect();
        small.retain(|place| world.places[*place].size.is_some());
        let is_outgrown = (1..staying().count()).contains(&small.len())
            && small.iter().all(|place| self.budget.tainted.contains(place))
            && (status.migration.is_some() || staying().any(|it| it.state == NodeState::Full));
        if is_outgrown {
            small.iter().for_each(|place| world.places[*place].size = None);
            world.count("a node that the others have outgrown gets a larger disk");
            drop(world);
            store.space();
        }
        is_outgrown
    }

    /// Nothing wakes the scheduler but what would on a mount that nobody uses.
    fn leave_to_the_scheduler(&mut self, store: &Store) {
        self.world.count("the scheduler alone heals the volume");
        store.keep_up_for(Duration::from_secs(3600));
        if self.enlarge_outgrown(store) {
            store.keep_up_for(Duration::from_secs(3600));
        }
        let status = store.status();
        ensure!(status.migration.is_none(), "the scheduler does not finish a reshape");
        ensure!(status.health == Health::Healthy, "the scheduler leaves it {:?}", status.health);
    }

    fn repair(&mut self, store: &Store, status: &Status) {
        self.begin("repair");
        let staying = || status.nodes.iter().filter(|node| !node.leaving);
        let missing = staying().filter(|it| it.state == NodeState::Missing).count();
        let present = places(status);
        let mut onto: Vec<usize> = self.budget.damaged.iter().copied().collect();
        onto.retain(|place| !present.contains(place));
        // A directory in doubt does not stand in for a node whose own is destroyed.
        let is_lost = |node: &&NodeStatus| {
            let is_destroyed = place_at(&node.last_path).is_some_and(|it| onto.contains(&it));
            node.state == NodeState::Missing || (node.quarantine().is_some() && is_destroyed)
        };
        let lost: Vec<_> = staying().filter(is_lost).map(|it| place_at(&it.last_path)).collect();
        ensure!(onto.len() >= missing, "a node that is not damaged is missing");
        onto.sort_by_key(|place| !lost.contains(&Some(*place)));
        onto.truncate(lost.len());
        let mut world = self.world.lock();
        for place in &onto {
            let written = std::mem::take(&mut world.places[*place].written);
            world.places[*place] = Place { written, ..Place::default() };
            self.backups.remove(place);
            world.count("a lost node is rebuilt");
        }
        self.budget.damaged.iter().for_each(|place| world.places[*place].invited = true);
        drop(world);
        self.interleave();
        let sites = self.process.as_ref().unwrap().sites(&onto);
        let plan = self.judge(true, store.plan_rebuild(&sites)).unwrap();
        for (place, _) in onto.iter().zip(&plan).filter(|(_, it)| it.nearer_path.is_some()) {
            // Warned of a second share, the person mounts another provider there.
            self.world.lock().places[*place].written.clear();
        }
        let replacements: Vec<Replacement> =
            plan.iter().zip(sites).map(|(it, site)| Replacement { node: it.node, site }).collect();
        let findings = self.judge(true, store.repair(&replacements, &mut |_, _| true)).unwrap();
        self.world.lock().meanwhile = None;
        ensure!(findings.unreadable.is_empty(), "repair calls data lost");
    }

    pub fn check_healed(&mut self, store: &Store) {
        self.begin("check");
        let status = store.status();
        let code = Design::from_bytes(&status.code).unwrap();
        ensure!(
            status.health == Health::Healthy && status.margin == code.d() as i64 - 1,
            "the volume is not healed: margin {}, {:?}",
            status.margin,
            status.nodes.iter().map(|node| (place_at(&node.path), node.state)).collect::<Vec<_>>()
        );
        ensure!(
            status.earlier.kept_for.is_empty(),
            "a state is kept for a node that has caught up"
        );
        let nodes = places(&status);
        let objects = store.object_count();
        let kept = store.kept_serials();
        let mut world = self.world.lock();
        for place in &nodes {
            let disk = &world.places[*place].disk;
            let is_kept = |path: &&String| serial_of(path).is_some_and(|it| kept.contains(&it));
            let files: Vec<&String> = disk.files.keys().filter(|path| !is_kept(path)).collect();
            let distinct: BTreeSet<_> = files.iter().filter_map(|path| object_of(path)).collect();
            let twins = distinct.iter().filter(|path| path.contains("/k-")).count();
            // A header that once gave a read error has been written again, and all stay.
            let headers = disk.files.iter().filter(|(path, _)| is_header(path));
            let headers: Vec<_> = headers.map(|(_, file)| &file.bytes).collect();
            ensure!(
                distinct.len() <= objects
                    && headers.len() >= 2
                    && headers.iter().all(|header| *header == headers[0])
                    && files.len() == distinct.len() + twins + headers.len() + 1,
                "node {place} holds garbage beside headers, a fence and {objects} objects: {files:?}",
            );
            ensure!(!disk.has_empty_folder(), "node {place} has an empty folder");
        }
        for place in self.given.iter().filter(|place| !nodes.contains(place)) {
            let disk = &world.places[*place].disk;
            // What power loss brings back after the header is gone, nothing can prove to be ours.
            let has_shares = disk.files.keys().any(|it| object_of(it).is_some() || is_journal(it));
            ensure!(
                !has_shares
                    || disk.header().is_none()
                    || self.budget.damaged.contains(place)
                    || !self.shelved.is_empty(),
                "node {place} was removed, and still holds shares"
            );
            if disk.is_empty() {
                world.count("a removed node is emptied");
            }
        }
        world.count("the volume is healed");
        drop(world);
        let removed_any = nodes.len() < self.given.len();
        self.given = nodes;
        let had_copies = !std::mem::take(&mut self.shelved).is_empty();
        self.budget = Budget { codes: vec![code], ..Budget::default() };
        if had_copies || (removed_any && self.dice.one_in(2)) {
            self.close();
        }
    }
}
