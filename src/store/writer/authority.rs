//! Whether this process may write, under which epoch, and which ids it has used. No I/O.

use super::lineage::Lineage;
use crate::shares::{Epoch, Kind, LayoutId, ObjectId, Salt};
use crate::store::error::Error;
use crate::store::format::{CommitId, Record};

#[derive(Clone)]
pub enum Mode {
    /// It wants to write, but has no epoch yet, for this reason.
    Waiting(Error),
    /// Its fence is on a quorum. Nothing may be deleted before its first commit is acknowledged.
    Fenced(Epoch),
    Writing(Epoch),
    /// For good.
    Stopped(Error),
}

pub struct WriteAuthority {
    /// The random half of every epoch of this process.
    writer: u64,
    mode: Mode,
    next_serial: u64,
    acknowledged: CommitId,
    lineage: Lineage,
    membership_version: u64,
}

impl WriteAuthority {
    /// For a history whose serials below `next_serial` are used, and in which `acknowledged` is the
    /// last commit known to have been.
    pub fn new(
        writer: u64,
        mode: Mode,
        lineage: Lineage,
        next_serial: u64,
        acknowledged: CommitId,
    ) -> Self {
        Self { writer, mode, next_serial, acknowledged, lineage, membership_version: 0 }
    }

    pub fn writer(&self) -> u64 {
        self.writer
    }

    pub fn mode(&self) -> &Mode {
        &self.mode
    }

    /// Does nothing once writing has stopped.
    pub fn set_mode(&mut self, mode: Mode) {
        if !self.has_stopped() {
            self.mode = mode;
        }
    }

    pub fn has_stopped(&self) -> bool {
        matches!(self.mode, Mode::Stopped(_))
    }

    pub fn is_waiting(&self) -> bool {
        matches!(self.mode, Mode::Waiting(_))
    }

    /// Whether a commit of this epoch is acknowledged, so that files may be deleted.
    pub fn is_writing(&self) -> bool {
        matches!(self.mode, Mode::Writing(_))
    }

    /// The epoch to write with, or why there is none.
    pub fn epoch(&self) -> Result<Epoch, Error> {
        match &self.mode {
            Mode::Fenced(epoch) | Mode::Writing(epoch) => Ok(*epoch),
            Mode::Waiting(error) | Mode::Stopped(error) => Err(error.clone()),
        }
    }

    /// An id that has never been used.
    pub fn new_id(
        &mut self,
        kind: Kind,
        layout: LayoutId,
        salt: Option<Salt>,
    ) -> Result<ObjectId, Error> {
        let epoch = self.epoch()?;
        let serial = self.next_serial;
        self.next_serial += 1;
        Ok(ObjectId { epoch, serial, floor: self.acknowledged.serial, kind, layout, salt })
    }

    pub fn next_serial(&self) -> u64 {
        self.next_serial
    }

    pub fn acknowledged(&self) -> CommitId {
        self.acknowledged
    }

    pub fn acknowledge(&mut self, commit: CommitId) {
        assert_eq!(commit.epoch.writer, self.writer, "a writer acknowledges its own commits");
        self.acknowledged = commit;
        if matches!(self.mode, Mode::Fenced(epoch) if epoch == commit.epoch) {
            self.mode = Mode::Writing(commit.epoch);
        }
    }

    pub fn lineage(&self) -> &Lineage {
        &self.lineage
    }

    /// Notes that the new epoch builds on this commit. Returns the record of that.
    pub fn build_on(&mut self, parent: CommitId) -> Record {
        Record::Epoch(parent.epoch, self.lineage.insert(parent.epoch, parent.serial))
    }

    /// Gives up all that followed a commit of this epoch, and goes on at `next_serial`. Returns the
    /// record of that.
    pub fn rewind(&mut self, epoch: Epoch, next_serial: u64) -> Record {
        assert!(next_serial >= self.next_serial, "no serial is used twice");
        self.next_serial = next_serial;
        self.lineage.abandon_from(epoch)
    }

    /// Rises whenever the nodes may hold other files than before, which earns a sweep, and another
    /// try for every object that could not be read.
    pub fn membership_version(&self) -> u64 {
        self.membership_version
    }

    pub fn note_membership_change(&mut self) {
        self.membership_version += 1;
    }
}
