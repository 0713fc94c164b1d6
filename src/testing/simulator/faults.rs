//! Doing harm to nodes.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::dice::Dice;
use super::disk::{Disk, is_header, is_journal};
use super::run::Run;
use super::world::{Event, Fault, Place};
use crate::shares::hooks::forge;
use crate::testing::sabotage::{self, Sabotage};

pub const FAULTS: [Fault; 10] = [
    Fault::Vanished,
    Fault::Emptied,
    Fault::Erring,
    Fault::Flaky,
    Fault::ReadOnly,
    Fault::Full,
    Fault::FailingSync,
    Fault::Slow,
    Fault::Hung,
    Fault::HungMidway,
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Damage {
    Wiped,
    /// From an old copy.
    Restored,
    Rot,
    Truncated,
    Empty,
    Missing,
    /// A file has the bytes that another node has in its place.
    Swapped,
    /// A file has the bytes of another file that this node has or had.
    Replayed,
}

pub const DAMAGES: [Damage; 8] = [
    Damage::Wiped,
    Damage::Restored,
    Damage::Rot,
    Damage::Truncated,
    Damage::Empty,
    Damage::Missing,
    Damage::Swapped,
    Damage::Replayed,
];

/// Gives some of a journal file's blocks what they, or others, have held before.
fn replay_records(place: &mut Place, path: &str, dice: &mut Dice) -> bool {
    let Some(old) = dice.pick_from(&place.old_journals) else { return false };
    let shift = dice.pick(&[0, 0, 16 << 10]).min(old.len());
    let bytes = Arc::make_mut(&mut place.disk.files.get_mut(path).unwrap().bytes);
    let piece = dice.pick(&[8 << 10, 32 << 10, 1 << 20]);
    for (new, old) in bytes.chunks_mut(piece).zip(old[shift..].chunks(piece)) {
        if !dice.one_in(3) {
            let length = new.len().min(old.len());
            new[..length].copy_from_slice(&old[..length]);
        }
    }
    true
}

impl Run {
    /// Gives a node a fault, now or in the middle of what comes next.
    pub fn disturb(&mut self, beyond_tolerance: bool) {
        let place = self.dice.pick(&self.given);
        let fault = self.dice.pick(&FAULTS);
        if !(self.budget.has_room_for(place) || beyond_tolerance && self.budget.damaged.is_empty())
        {
            return;
        }
        self.budget.tainted.insert(place);
        self.budget.filled.extend((fault == Fault::Full).then_some(place));
        if self.dice.one_in(2) {
            self.world.lock().set_fault(place, fault);
        } else {
            self.schedule(Event::Fault(place, fault));
        }
    }

    pub fn schedule(&mut self, event: Event) {
        let reach = self.dice.pick(&[3, 8, 8, 30, 80]) * self.given.len();
        self.world.lock().coming = Some((self.dice.below(reach), event));
    }

    pub fn lift_a_fault(&mut self) {
        if let Some(place) = self.dice.pick_from(&self.budget.tainted) {
            let mut world = self.world.lock();
            world.trace(format_args!("node {place} is well again"));
            world.places[*place].fault = None;
            world.places[*place].well_since = world.now;
        }
    }

    pub fn back_up(&mut self) {
        let world = self.world.lock();
        let nodes = self.given.iter().filter(|place| world.places[**place].disk.header().is_some());
        self.backups = nodes.map(|place| (*place, world.places[*place].disk.copy())).collect();
    }

    /// Puts these disks in their places.
    pub fn restore(&self, disks: &BTreeMap<usize, Disk>) {
        let mut world = self.world.lock();
        for (place, disk) in disks {
            world.places[*place].disk = disk.clone();
        }
    }

    /// Damages a node, if the volume must survive that.
    pub fn damage_within_tolerance(&mut self, place: usize, damage: Damage) {
        if self.budget.may_be_damaged(place) {
            self.damage(place, damage);
        }
    }

    pub fn damage(&mut self, place: usize, damage: Damage) {
        self.budget.tainted.insert(place);
        self.budget.damaged.insert(place);
        let mut world = self.world.lock();
        let dice = &mut self.dice;
        world.trace(format_args!("node {place} is damaged: {damage:?}"));
        let whole = match damage {
            Damage::Wiped => Some(Disk::default()),
            Damage::Restored => self.backups.get(&place).cloned(),
            _ => None,
        };
        if let Some(disk) = whole {
            world.places[place].disk = disk;
            return world.count(&format!("damage: {damage:?}"));
        }
        let rarity = dice.pick(&[1, 2, 5]);
        let paths: Vec<String> = world.places[place].disk.files.keys().cloned().collect();
        for path in paths {
            if damage == Damage::Restored || !dice.one_in(rarity) {
                continue;
            }
            let place_now = &mut world.places[place];
            if damage == Damage::Replayed
                && is_journal(&path)
                && replay_records(place_now, &path, dice)
            {
                world.count("damage: records are replayed");
                continue;
            }
            let mut bytes = Vec::clone(&world.places[place].disk.files[&path].bytes);
            let at = dice.below(bytes.len());
            let other = match damage {
                Damage::Swapped => {
                    let disk = &world.places[dice.pick(&self.given)].disk;
                    disk.files.get(disk.header().filter(|_| is_header(&path)).unwrap_or(&path))
                }
                .map(|file| &file.bytes),
                Damage::Replayed => dice.pick_from(world.places[place].written.values()),
                _ => None,
            };
            match damage {
                Damage::Rot => bytes.iter_mut().skip(at).take(1).for_each(|byte| *byte ^= 1),
                Damage::Truncated => bytes.truncate(at),
                Damage::Empty => bytes.clear(),
                _ => bytes = other.map_or(bytes, |other| other.to_vec()),
            }
            if sabotage::is_on(Sabotage::TagCheck) {
                let files = world.places.iter().flat_map(|place| &place.disk.files);
                let headers = files.filter(|(path, _)| is_header(path));
                let headers: Vec<&[u8]> = headers.map(|(_, file)| &file.bytes[..]).collect();
                let sound = &world.places[place].disk.files[&path].bytes;
                forge::tag_anew(&headers, &path, sound, &mut bytes);
            }
            let files = &mut world.places[place].disk.files;
            match damage {
                Damage::Missing => drop(files.remove(&path)),
                _ => files.get_mut(&path).unwrap().bytes = Arc::new(bytes),
            }
            world.trace(format_args!("  {path}"));
            let target = if is_header(&path) { " header" } else { "" };
            world.count(&format!("damage: {damage:?}{target}"));
        }
    }

    pub fn after_power_loss(&mut self) {
        self.unmount();
        let mut world = self.world.lock();
        let places = world.places.iter_mut();
        let events: Vec<_> = places.flat_map(|it| it.disk.lose_power(&mut self.dice)).collect();
        events.into_iter().for_each(|event| world.count(event));
    }

    /// What may come between the death of a process and the next mount.
    pub fn after_crash(&mut self) {
        self.unmount();
        if self.dice.one_in(2) {
            self.after_power_loss();
        }
        if self.dice.one_in(3) {
            for place in self.dice.shuffled(self.given.clone()) {
                if self.budget.tainted.contains(&place) || !self.budget.has_room_for(place) {
                    continue;
                }
                if self.dice.one_in(2) {
                    self.damage_within_tolerance(place, Damage::Wiped);
                } else {
                    self.budget.tainted.insert(place);
                    self.world.lock().set_fault(place, Fault::Vanished);
                }
            }
            self.world.count("a crash, then the loss of d - 1 nodes");
        }
        if self.dice.one_in(5) {
            self.schedule(Event::Kill);
        }
    }
}
