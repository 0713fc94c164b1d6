//! Nodes so small that the volume fills up. Deleting must work all the same.

use std::sync::Arc;
use std::time::Duration;

use super::ensure;
use super::run::Run;
use super::world::{Event, Place, survive};
use crate::fs::{ErrorClass, FileKind, Filesystem};
use crate::store::{self, Store};
use crate::testing::model::{Model, Operation, Target};

/// Within so long of being well again, a node that was full takes data.
const RETURN_TIME: Duration = Duration::from_secs(20);
const FILLER: &str = "filler";

/// Whether it can only take things away from this state. Truncating an empty file changes its times.
fn is_deletion(operation: &Operation, model: &Model) -> bool {
    use Operation::{Close, DeleteSnapshot, Open, Read, RemoveDir, RemoveXattr, Truncate, Unlink};
    match operation {
        Truncate { file, size: 0 } => {
            let first = model.clone().apply(&Read { file: file.clone(), offset: 0, len: 1 });
            first.is_ok_and(|bytes| !bytes.is_empty())
        }
        Unlink(_)
        | RemoveDir(_)
        | DeleteSnapshot(_)
        | RemoveXattr { .. }
        | Open { .. }
        | Close(_) => true,
        _ => false,
    }
}

impl Run {
    /// Gives the nodes a size that leaves each about so many bytes for files.
    pub fn shrink_nodes(&mut self, room: u64) {
        let blocks = self.budget.codes[0].stripes().k_d() as u64;
        let mut size = 2 << 20;
        // Objects shrink with the nodes, and so does the reserve.
        for _ in 0..3 {
            self.world.lock().places.iter_mut().for_each(|place| place.size = Some(size));
            size = size + room - self.store().space().available / blocks;
        }
    }

    pub fn has_small_nodes(&self) -> bool {
        self.given.iter().any(|place| self.world.lock().places[*place].size.is_some())
    }

    /// Whether the volume may say that it has no room for this. A deletion gets that answer only
    /// during a hold, when nothing can be freed.
    pub fn may_lack_room(&self, operation: &Operation, error: &store::Error) -> bool {
        let is_small = self.has_small_nodes();
        let is_on_hold = self.store().refuse_on_hold().is_err();
        let is_deletion = is_deletion(operation, &self.client.lock().model);
        let world = self.world.lock();
        let is_full = |place: &usize| {
            let place = &world.places[*place];
            place.fault.is_some() || world.now < place.well_since + RETURN_TIME
        };
        error.class() == ErrorClass::NoSpace
            && match is_deletion {
                true => is_small && is_on_hold,
                false => is_small || self.budget.filled.iter().any(is_full),
            }
    }

    /// Writes until that is refused, and may go on with small commits, as far as into the reserve.
    pub fn crowd(&mut self) {
        self.fill();
        let store = self.store();
        let hold = self.dice.one_in(2).then(|| store.hold());
        for index in 0..self.dice.pick(&[0, 6, 30]) {
            let file = Target::Path(FILLER.into());
            match self.dice.below(4) {
                0 => self.perform(&Operation::Punch {
                    file,
                    offset: 9 * index,
                    len: 1,
                    extend: false,
                }),
                1 => self.perform(&Operation::RemoveXattr { file, name: "user.none".into() }),
                2 => self.delete_something(),
                _ => {
                    self.edit();
                    true
                }
            };
            self.sync("commit", Store::sync);
        }
        drop(hold);
    }

    fn fill(&mut self) {
        let path = String::from(FILLER);
        self.perform(&Operation::Make { path, kind: FileKind::File, permissions: 0o600, owner: 0 });
        let paths = self.client.lock().model.paths(true);
        let Some((_, _, mut offset)) = paths.into_iter().find(|(path, ..)| path == FILLER) else {
            return;
        };
        for len in [20_000, 2000] {
            for _ in 0..40 {
                let (file, seed) = (Target::Path(FILLER.into()), self.dice.number() as u32);
                if !self.perform(&Operation::Write { file, offset, len, seed }) {
                    self.world.count("the volume is filled");
                    break;
                }
                offset += u64::from(len);
            }
        }
    }

    /// The deletions that empty the volume, with the snapshots last.
    fn deletions(&self) -> Vec<Operation> {
        let client = self.client.lock();
        let files = client.model.paths(true).into_iter().rev().map(|(path, kind, _)| match kind {
            FileKind::Directory => Operation::RemoveDir(path),
            _ => Operation::Unlink(path),
        });
        let snapshots = client.filesystem().snapshots().into_iter();
        let snapshots =
            snapshots.map(|it| Operation::DeleteSnapshot(String::from_utf8(it.name).unwrap()));
        files.chain(snapshots).collect()
    }

    fn delete_something(&mut self) -> bool {
        self.dice.pick_from(self.deletions()).is_some_and(|it| self.perform(&it))
    }

    /// The process dies, perhaps with garbage left, and something else takes all room on the disks.
    /// The next mount deletes what it can before it has committed anything.
    pub fn mount_on_brimful_nodes(&mut self) {
        if !self.budget.tainted.is_empty() {
            return;
        }
        let store = self.store();
        let hold = store.hold();
        if self.dice.one_in(2) {
            self.schedule(Event::Kill);
        }
        survive(|| (0..self.dice.below(10)).for_each(|_| self.work_a_little()));
        self.world.lock().meanwhile = None;
        drop(hold);
        self.after_power_loss();
        let fill = |place: &mut Place| place.size.replace(place.disk.used_bytes());
        let sizes: Vec<_> = self.world.lock().places.iter_mut().map(fill).collect();
        if self.dice.one_in(2) {
            self.schedule(Event::Kill);
        }
        let is_writer =
            |(_, opened): (_, Result<Arc<Filesystem>, _>)| opened.unwrap().store().is_writer();
        if survive(|| is_writer(self.open(false))) == Some(true) {
            self.world.count("a mount makes room for its first commit");
        }
        for (number, (place, size)) in self.world.lock().places.iter_mut().zip(sizes).enumerate() {
            place.size = size;
            self.budget.tainted.extend(place.has_overflowed.then_some(number));
        }
        self.after_power_loss();
    }

    /// However the volume was used, it can be emptied, and then takes files again.
    pub fn empty_and_write_again(&mut self) {
        self.crowd();
        if self.dice.one_in(2) {
            self.after_power_loss();
            self.mount();
        }
        for deletion in self.deletions() {
            self.perform(&deletion);
            self.sync("commit", Store::sync);
        }
        self.close();
        self.mount();
        let path = String::from(FILLER);
        let make =
            Operation::Make { path: path.clone(), kind: FileKind::File, permissions: 0, owner: 0 };
        let write = Operation::Write { file: Target::Path(path), offset: 0, len: 8000, seed: 1 };
        ensure!(self.perform(&make) && self.perform(&write), "an empty volume takes no file");
        self.sync("commit", Store::sync);
        self.world.count("a full volume is emptied, and takes files again");
    }
}
