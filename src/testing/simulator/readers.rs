//! Readers beside the writer: a program that reads a file through, and a follower elsewhere.

use std::sync::Arc;

use super::ensure;
use super::process::Process;
use super::run::Run;
use crate::base::background::Next;
use crate::fs::{Error, FileKind, Filesystem};
use crate::store::{Options, Store};
use crate::testing::model::{Listing, Operation, Target, observe};

const READ_BYTES: usize = 3000;

impl Run {
    /// Reads the largest file from its start on. Meanwhile chunks are read ahead, the file may
    /// change, and upkeep may move it.
    pub fn stream(&mut self) {
        let files = self
            .client
            .lock()
            .model
            .listing()
            .into_iter()
            .filter(|(_, it)| it.kind == FileKind::File);
        let largest =
            files.max_by_key(|(_, it)| it.data.iter().map(|run| run.1.len()).sum::<usize>());
        let Some((path, file)) = largest else { return };
        self.sync("commit", Store::sync);
        let prefetcher = self.store().prefetcher();
        let runs = file.data.iter().map(|(start, bytes)| *start..*start + bytes.len() as u64);
        for offset in runs.flat_map(|run| run.step_by(READ_BYTES)).take(24) {
            let file = Target::Path(path.clone());
            self.perform(&Operation::Read { file, offset, len: READ_BYTES as u32 });
            while self.dice.one_in(2) && self.alone(|| prefetcher.step()) == Next::NOW {
                let is_billed =
                    self.world.lock().places.iter().all(|it| it.kind.profile().is_billed);
                self.world.count(if is_billed { "read-ahead from servers" } else { "read-ahead" });
            }
            match self.dice.below(24) {
                0 => self.edit(),
                1 => self.upkeep_step(),
                _ => {}
            }
        }
    }

    /// There is one thread here, so a read in the middle of a read-ahead would wait for ever.
    fn alone(&self, read_ahead: impl FnOnce() -> Next) -> Next {
        let meanwhile = self.world.lock().meanwhile.take();
        let next = read_ahead();
        self.world.lock().meanwhile = meanwhile;
        next
    }

    /// Another machine follows this one for a while, and also looks in the middle of its commits.
    pub fn follow(&mut self) {
        self.begin("follower");
        let process = Process::new(&self.world);
        let options = Options { read_only: true, follow: true, ..self.options.clone() };
        let opened = Filesystem::open(&process.env, &process.sites(&self.given), &options);
        let Some(follower) = self.judge(self.budget.must_write(), opened) else { return };
        for _ in 0..3 {
            (0..2).for_each(|_| self.edit());
            self.commit_beside(&follower);
            if self.dice.one_in(3) {
                self.sync("upkeep", Store::settle);
            }
            self.check_follower(&follower);
        }
    }

    fn commit_beside(&mut self, follower: &Arc<Filesystem>) {
        let (follower, world) = (follower.clone(), self.world.clone());
        let mut looks = self.dice.below(3);
        let look = move || {
            if looks > 0 && follower.catch_up().is_ok() {
                looks -= 1;
                world.count("a follower looks during a commit");
            }
        };
        let (activity, call): (_, fn(&Store) -> _) = match self.dice.one_in(4) {
            true => ("checkpoint", Store::checkpoint),
            false => ("commit", Store::sync),
        };
        self.sync_beside(activity, call, Box::new(look));
    }

    /// It shows only whole states that the writer has had. Once it has looked, it shows none from
    /// before the last that was acknowledged.
    fn check_follower(&mut self, follower: &Filesystem) {
        self.begin("follower");
        let must = self.budget.must_write();
        let has_looked = self.dice.one_in(2) && self.judge(must, follower.catch_up()).is_some();
        let Some(shown) = self.judge(must, self.observe_one_state(follower)) else { return };
        let client = self.client.lock();
        let states = if has_looked && must { &client.allowed } else { &client.past };
        ensure!(
            states.iter().rev().any(|it| it.listing() == shown),
            "a follower shows a wrong state"
        );
        self.world.count(if has_looked { "a follower catches up" } else { "a follower lags" });
    }

    /// A follower that misses some data moves on in the middle of the reading.
    fn observe_one_state(&self, follower: &Filesystem) -> Result<Listing, Error> {
        loop {
            let before = follower.store().sighting();
            let shown = observe(follower);
            if follower.store().sighting() == before {
                return shown;
            }
            self.world.count("a follower's read catches up");
        }
    }
}
