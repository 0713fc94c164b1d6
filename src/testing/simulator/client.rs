//! The user of the filesystem, and what that user has been promised.

use std::sync::Arc;

use super::{ensure, fail};
use crate::fs::{Error, FileKind, Filesystem};
use crate::store::Need;
use crate::testing::model::{
    Driver, Generator, Listing, Model, Operation, Target, compare, observe,
};

/// Enough to fill several small objects. The model spends its time by the byte.
const LONGEST_WRITE: u32 = 20_000;

pub struct Client {
    pub driver: Option<Driver>,
    /// The state that the mount shows.
    pub model: Model,
    /// The states that a new mount may show: the last acknowledged one, and all after it.
    pub allowed: Vec<Model>,
    /// Every state that there has been, or may have been.
    pub past: Vec<Model>,
    generator: Generator,
}

impl Client {
    pub fn new(seed: u64) -> Self {
        let model = Model::default();
        let allowed = vec![model.clone()];
        let past = vec![model.clone()];
        Self { driver: None, allowed, past, model, generator: Generator::new(seed) }
    }

    pub fn filesystem(&self) -> Arc<Filesystem> {
        self.driver.as_ref().unwrap().filesystem.clone()
    }

    pub fn draw(&mut self) -> Operation {
        let mut operation = self.generator.draw(&self.model);
        if let Operation::Write { len, .. } = &mut operation {
            *len = LONGEST_WRITE.min(*len);
        }
        operation
    }

    /// Fails only with an error of the log. Any other answer must be the model's.
    pub fn apply(&mut self, operation: &Operation) -> Result<(), crate::store::Error> {
        let mut after = self.model.clone();
        let expected = after.apply(operation);
        let changes = expected.is_ok() && !matches!(operation, Operation::Read { .. });
        // The process may be killed before it answers.
        self.allowed.extend(changes.then(|| after.clone()));
        self.past.extend(changes.then(|| after.clone()));
        match self.driver.as_mut().unwrap().apply(operation) {
            Err(Error::Store(error)) => {
                if changes && self.took_effect(operation) {
                    self.model = after;
                } else if changes {
                    self.allowed.pop();
                }
                Err(error)
            }
            found => {
                let [expected, found] = [expected, found].map(|it| it.map_err(|it| it.to_string()));
                ensure!(expected == found, "{operation:?} gives a wrong answer");
                self.model = after;
                if changes && is_durable(operation) {
                    self.acknowledge(self.allowed.len());
                }
                Ok(())
            }
        }
    }

    /// For operations that can fail after their change: in syncing it, or in freeing a file.
    fn took_effect(&mut self, operation: &Operation) -> bool {
        let has_snapshot = |name: &str| self.filesystem().snapshot_root(name.as_bytes()).is_ok();
        match operation {
            Operation::CreateSnapshot(name) => has_snapshot(name),
            Operation::DeleteSnapshot(name) => !has_snapshot(name),
            Operation::Open { .. } | Operation::Close(_) => true,
            Operation::Unlink(path)
            | Operation::RemoveDir(path)
            | Operation::Rename { from: path, .. } => {
                let probe = Operation::Read { file: Target::Path(path.clone()), offset: 0, len: 0 };
                matches!(self.driver.as_mut().unwrap().apply(&probe), Err(Error::NotFound))
            }
            _ => false,
        }
    }

    /// Does an operation in the middle of a commit or of upkeep, if it needs none of their locks.
    pub fn interleave(&mut self, may_read: bool) -> Option<Operation> {
        let operation = self.draw();
        let most = Need { data: 32 << 10, records: 16 << 10, growth: 32 << 10, removes: None };
        let possible = match operation {
            Operation::Read { .. } => may_read,
            _ => !is_durable(&operation) && !self.filesystem().store().would_wait(most),
        };
        if possible && let Err(error) = self.apply(&operation) {
            fail!("{operation:?} fails in the middle of upkeep: {error}");
        }
        possible.then_some(operation)
    }

    /// The state that was the latest when `allowed` had this length is now on the nodes for good.
    pub fn acknowledge(&mut self, length: usize) {
        self.allowed.drain(..length - 1);
    }

    /// Finds out which state a new mount shows, and returns its place in `allowed`.
    pub fn adopt(&mut self, filesystem: Arc<Filesystem>) -> Result<usize, Error> {
        let found = observe(&filesystem)?;
        let Some(index) = self.allowed.iter().rposition(|model| model.listing() == found) else {
            let difference = compare(&self.allowed[0].listing(), &found).unwrap_err();
            fail!("the mount shows no state since the last acknowledged one: {difference}");
        };
        self.model = self.allowed[index].clone();
        self.model.close_all();
        self.allowed.push(self.model.clone());
        self.driver = Some(Driver::new(filesystem));
        Ok(index)
    }

    pub fn check_all(&self) -> Result<(), Error> {
        let found = observe(&self.filesystem())?;
        compare(&self.model.listing(), &found).unwrap_or_else(|difference| fail!("{difference}"));
        Ok(())
    }

    /// Reads each file by itself, and returns the paths of those that give an error.
    pub fn unreadable_files(&mut self) -> Vec<String> {
        self.unreadable_among(self.model.listing())
    }

    pub fn unreadable_among(&mut self, mut files: Listing) -> Vec<String> {
        files.retain(|path, file| {
            let mut fails = |(offset, bytes): &(u64, Vec<u8>)| {
                let file = Target::Path(path.clone());
                let len = bytes.len() as u32;
                self.apply(&Operation::Read { file, offset: *offset, len }).is_err()
            };
            file.kind == FileKind::File && file.data.iter().filter(|run| fails(run)).count() > 0
        });
        files.into_keys().collect()
    }
}

fn is_durable(operation: &Operation) -> bool {
    matches!(operation, Operation::CreateSnapshot(_) | Operation::DeleteSnapshot(_))
}
